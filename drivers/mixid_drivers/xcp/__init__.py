"""An XCP master for asyncio, over UDP, TCP and CAN."""

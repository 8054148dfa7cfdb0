"""How an ECU on Ethernet is named in results and messages."""


def url(transport: str, host: str, port: int) -> str:
    return f"{transport}://{f'[{host}]' if ':' in host else host}:{port}"

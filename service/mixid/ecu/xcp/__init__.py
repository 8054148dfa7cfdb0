"""The link to an ECU on XCP, whose memory an A2L describes."""

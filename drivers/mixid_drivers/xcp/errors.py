"""The errors of the XCP master."""


class XcpError(Exception):
    """A failure of XCP. The message is one line that names the cause and any cure."""


class NoAnswerError(XcpError):
    """No answer came in time, or none that surely belongs to the command."""


class RefusedError(XcpError):
    """The slave answered with an error packet, whose error code is `code`."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

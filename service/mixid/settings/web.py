"""The settings of `[web]`."""

from typing import Self

from pydantic import Field, model_validator

from mixid.settings.section import Section, SettingsPath


class WebSettings(Section):
    """The page of `mixid serve`. The password comes from the variable MIXID_WEB_PASSWORD."""

    host: str = Field(
        "127.0.0.1",
        min_length=1,
        description='The address to listen on; "0.0.0.0" is all. Any but loopback needs a login.',
    )
    port: int = Field(8150, ge=0, le=65535, description="TCP port; 0 takes a free one.")
    names: list[str] = Field(
        [],
        description="Host names by which browsers reach the page, besides this computer's own."
        " Any needs a login.",
    )
    username: str = Field(
        "mixid", pattern="^[^:]+$", description="User name; the password is MIXID_WEB_PASSWORD."
    )
    cert_file: SettingsPath | None = Field(
        None, description="Certificate in PEM, which turns HTTPS on."
    )
    key_file: SettingsPath | None = Field(
        None, description="Its private key, unless it is in cert_file."
    )
    allow_start: bool = Field(
        False,
        description="Let the page start runs and campaigns, and resume them, after a confirmation."
        " Whoever can open it can then move the engine.",
    )

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file too")
        return self

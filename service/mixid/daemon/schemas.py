"""The JSON schemas of the messages. `python -m mixid.daemon.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from mixid.remote.messages import PUBLISHED, Request

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schemas() -> dict[str, str]:
    """The text of each file, by its name. `failure` has the schema of `result`."""
    models: dict[str, type[BaseModel]] = {"command": Request, **PUBLISHED}
    return {
        f"{name}.json": json.dumps(
            {"$schema": _DIALECT, **model.model_json_schema()}, indent=2, ensure_ascii=False
        )
        + "\n"
        for name, model in models.items()
        if name != "failure"
    }


if __name__ == "__main__":
    for file_name, text in schemas().items():
        (Path(sys.argv[1]) / file_name).write_text(text, encoding="utf-8")

"""Importing what only an extra installs."""

import importlib
from typing import Any


def from_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, from the extra [{extra}]: "
            f'pip install "tensketch[{extra}]" ({error})'
        ) from None

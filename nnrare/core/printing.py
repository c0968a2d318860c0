"""The one way from a result up to `nnrare.report`, which imports it. It is taken when a result is printed or saved."""

from typing import Any


def report() -> Any:
    import nnrare.report

    return nnrare.report

"""The journal that a run keeps."""

from __future__ import annotations

import sys
from pathlib import Path


class RunJournal:
    def __init__(self, path: Path, is_named: bool) -> None:
        self.path, self.is_named, self._is_open = path, is_named, False

    def opened(self) -> Path:
        """Before the first use: say what will happen to it."""
        if self._is_open:
            return self.path
        self._is_open = True
        if not self.path.exists():
            if self.is_named:  # a misspelt path would otherwise cost every call again, unnoticed
                print(f"There is no journal at {self.path.absolute()}: starting a new one", file=sys.stderr)
        elif self.is_named:
            print(f"Reusing the calls in {self.path}", file=sys.stderr)
        else:  # the user named only the folder, and may not expect its past to count
            advice = "if the model has changed outside its code and files, delete it"
            print(f"warning: reusing the calls in {self.path}; {advice}", file=sys.stderr)
        return self.path

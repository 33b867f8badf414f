"""The progress bar: redrawn in place in a terminal or a notebook, and as occasional whole lines in a log file."""

import math
import sys
import time
from contextlib import suppress
from typing import Any

from tqdm import tqdm

from torch_smc2.kernels import Kernel
from torch_smc2.sampler.state import State
from torch_smc2.sampler.time_to_go import TimeToGo

_LOG_INTERVAL = 10.0
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"


class Progress:
    """Shows nothing unless opened."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._open = False
        self._length = self._moves = 0
        self._place, self._share = "", 0.0
        self._ess = self._move = ""
        self._began = self._last_line = 0.0
        self._time_to_go: TimeToGo | None = None

    def open(self, length: int, time_to_go: TimeToGo | None = None, shown: bool = True) -> None:
        """Begin a call. `time_to_go` follows it even if nothing is `shown`, so that it can report a long fit."""
        self._began = self._last_line = time.monotonic()
        self._time_to_go = time_to_go
        if not shown or sys.stderr is None or getattr(sys.stderr, "closed", False):
            return
        self._open, self._length, self._ess, self._move = True, length, "", ""
        if "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)():
            from tqdm import auto  # warns when imported in a notebook that has no widgets

            self._bar = auto.tqdm(total=1.0, bar_format=_FORMAT, miniters=0, dynamic_ncols=True, desc="SMC²")

    def close(self) -> None:
        self._time_to_go = None
        if self._open:
            self._show(force=True)
        if self._bar is not None:
            self._bar.close()
        self._bar, self._open = None, False

    def reached(self, state: State) -> None:
        if self._time_to_go is not None:
            self._time_to_go.note(state, time.monotonic() - self._began)
        self._place, self._share = self._position(state)
        self._show()

    def begin_stage(self, state: State, ess: float) -> None:
        self._ess, self._move, self._moves = f"ESS {ess:.0f}", "", 0
        self.reached(state)

    def moved(self, kernel: Kernel, acceptance: float, count: int = 1) -> None:
        self._moves += count
        rate = "" if math.isnan(acceptance) else f", acceptance {acceptance:.2f}"
        self._move = f"{type(kernel).__name__} move {self._moves}{rate}"
        self._show()

    def _position(self, state: State) -> tuple[str, float]:
        """Say where the fit is, in words and as a share."""
        if state.filtered is None and state.num_observations == self._length:
            return f"temperature {state.temperature:.3g}", state.temperature
        return f"observation {state.num_observations}/{self._length}", state.num_observations / max(self._length, 1)

    def _show(self, force: bool = False) -> None:
        if not self._open:
            return
        now = time.monotonic()
        left = self._time_to_go and self._time_to_go.left(now - self._began)
        to_go = f"about {tqdm.format_interval(left)} to go" if left else ""
        details = ", ".join(filter(None, (to_go, self._ess, self._move)))
        if self._bar is not None:
            self._bar.set_description_str(f"SMC² {self._place}", refresh=False)
            self._bar.set_postfix_str(details, refresh=False)
            self._bar.n = self._share
            self._bar.update(0)
        elif force or now - self._last_line > _LOG_INTERVAL:
            self._last_line = now
            line = ", ".join(filter(None, (self._place, details)))
            with suppress(OSError, ValueError):  # a closed or full log must not end the fit
                print(f"SMC2 {self._share:4.0%} [{now - self._began:.0f} s] {line}", file=sys.stderr, flush=True)

"""Peak memory, as Linux reports it."""

import re
from pathlib import Path


def peak_megabytes(pid: int | str = "self") -> float | None:
    """None on another system, or once the process has ended. `ru_maxrss` would include the parent's peak."""
    try:
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    except OSError:
        return None
    return round(int(found[1]) * 1024 / 1e6) if found else None

"""Peak memory and time of reading a log, whole and through a window, as it grows tenfold."""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_core.text import aligned

_COLUMNS = 10
_ROWS_A_DAY = 5_000
_WINDOWS = {
    "none": ReadOptions(),
    f"--last-rows {2 * _ROWS_A_DAY}": ReadOptions(last_rows=2 * _ROWS_A_DAY),
    "--last 2d": ReadOptions(time_column="time", last="2d"),
}


def write(root: Path, days: int) -> dict[str, Path]:
    """The same rows in one file, and in one a day. All are new, so no file's age excuses it."""
    random, now = np.random.default_rng(0), int(time.time())
    (root / "days").mkdir(parents=True)
    with (root / "log.csv").open("wb") as log:
        for day in range(days):
            frame = pl.DataFrame(random.normal(size=(_ROWS_A_DAY, _COLUMNS)).round(4))
            seconds = now + (day - days + np.arange(_ROWS_A_DAY) / _ROWS_A_DAY) * 86400
            moments = pl.from_epoch(pl.Series(seconds.astype(int))).dt.replace_time_zone("UTC")
            frame = frame.with_columns(time=moments)
            frame.write_csv(root / "days" / f"{day}.csv")
            log.write(frame.write_csv(include_header=day == 0).encode())
    return {"one file": root / "log.csv", "a file a day": root / "days"}


def _read(path: Path, options: ReadOptions) -> tuple[float, float]:
    began = time.process_time()
    read_table(path, options)
    # Unlike getrusage's peak, this one is not inherited from the parent.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(peak[0]) / 1024, time.process_time() - began


def measure(path: Path, options: ReadOptions) -> tuple[float, float]:
    """MiB, and seconds of CPU, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_read, path, options).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=40, help=f"Of {_ROWS_A_DAY} rows, at first.")
    days = parser.parse_args().days
    rows = [("log", "window", "MiB", "MiB at 10x", "ratio", "CPU s", "CPU s at 10x")]
    with tempfile.TemporaryDirectory() as root:
        short, long = write(Path(root, "short"), days), write(Path(root, "long"), 10 * days)
        for layout in short:
            for name, options in _WINDOWS.items():
                (low, quick), (high, slow) = (measure(at[layout], options) for at in (short, long))
                memory = f"{low:.0f}", f"{high:.0f}", f"{high / low:.2f}"
                rows.append((layout, name, *memory, f"{quick:.1f}", f"{slow:.1f}"))
    print(aligned(rows))


if __name__ == "__main__":
    main()

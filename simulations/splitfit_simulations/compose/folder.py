"""Writing a Compose file, and made-up patients for each of its sites."""

import math
import os
import random
from pathlib import Path

import yaml

from splitfit_coordinator.jobs.queue import MAX_SITES_IN_JOB
from splitfit_core.errors import InputError
from splitfit_proto.transport.limits import MAX_MEMBERS
from splitfit_simulations.compose.services import DATA_FILE, TARGET, federation
from splitfit_state.folder import cause

ROWS = 100
# The analyst and the health check's operator are members too.
MOST_SITES = min(MAX_MEMBERS, MAX_SITES_IN_JOB) - 2


def write(folder: Path, sites: int, source: Path, *, force: bool = False) -> Path:
    """Returns the Compose file. `source` is the checkout that the images are built from."""
    if not 2 <= sites <= MOST_SITES:
        raise InputError(f"--sites takes 2 to {MOST_SITES:,}; an agent refuses to fit alone.")
    if not (source / "docker" / "Dockerfile").is_file():
        raise InputError(f'"{source}" has no docker/Dockerfile; give the checkout as --source.')
    names = [f"site-{number:0{len(str(sites))}}" for number in range(1, sites + 1)]
    file = folder / "compose.yaml"
    context = Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    text = yaml.safe_dump(
        federation(names, context), sort_keys=False, default_flow_style=None, width=200
    )
    try:
        for taken in (file, folder / "data"):
            if taken.exists() and not force:
                raise InputError(f'"{taken}" exists; pass --force, or another --out.')
        for number, name in enumerate(names, 1):
            data = folder / "data" / name / DATA_FILE
            data.parent.mkdir(parents=True, exist_ok=True)
            data.write_text(_patients(number))
            # The container's user is not the one who writes these.
            data.parent.chmod(0o755)
            data.chmod(0o644)
        file.write_text(f"# Written by: splitfit simulate compose --sites {sites}\n{text}")
    except OSError as error:
        raise InputError(f'cannot write to "{folder}": {cause(error)}.') from None
    return file


def _patients(site: int) -> str:
    # Only random() is promised to give the same numbers in every version of Python.
    draw = random.Random(site).random
    youngest = 20 + 20 * draw()
    lines = [f"age,bmi,smoker,{TARGET}"]
    for _ in range(ROWS):
        age, bmi, smoker = round(youngest + 45 * draw()), 18 + 16 * draw(), int(draw() < 0.3)
        risk = 1 / (1 + math.exp(0.06 * (55 - age) + 0.1 * (26 - bmi) - smoker))
        lines.append(f"{age},{bmi:.1f},{smoker},{int(draw() < risk)}")
    return "\n".join(lines) + "\n"

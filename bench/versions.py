"""Earlier commits of Nimbus, to serve beside this one."""

import json
import subprocess
from pathlib import Path

from bench.seeding import Seeded
from bench.servers import CHECKOUT, PYTHON, environment

RELEASED = "4080fde"
BEFORE_PLANS = "9784eff"
_SEED = """
import json, pathlib, sys, bench.seeding
seeded = bench.seeding.seed(pathlib.Path(sys.argv[1]), **json.loads(sys.argv[2]))
print(json.dumps([vars(each) for each in seeded]))
"""


def check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", commit, "nimbus", "bench"])
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def seed_with(checkout: Path, data_dir: Path, **options: object) -> list[Seeded]:
    """Run that checkout's own `seed`, since its server cannot open a later schema."""
    command = [PYTHON, "-c", _SEED, data_dir, json.dumps(options)]
    output = subprocess.check_output(command, env=environment(checkout))
    return [Seeded(**each) for each in json.loads(output)]

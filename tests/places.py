"""Where the tests' data is."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
FAULTS = ROOT / "tests" / "faults"
REFERENCE = ROOT / "tests" / "reference"

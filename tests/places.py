"""Where the tests' data is."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
FAULTS = ROOT / "tests" / "faults"
REFERENCE = ROOT / "tests" / "reference"
PUBLIC = ROOT.parent / "shared" / "public"
"""Other people's files, which are not in the repository. Their tests skip without them."""

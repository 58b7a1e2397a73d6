"""Write the API reference from the docstrings: `python docs/write_api.py FOLDER`."""

import sys
from pathlib import Path

import pdoc

import tdopf_jax as td

# pdoc reads the module's dictionary, which lacks the names that are imported on first use.
vars(td).update({name: getattr(td, name) for name in td.__all__})
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("tdopf_jax", output_directory=Path(sys.argv[1]))

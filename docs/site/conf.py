"""Sphinx's settings, for `make docs`."""

import ggpfr_pm

project = "ggpfr_pm"
author = "The ggpfr_pm developers"
copyright = f"2026, {author}"
release = ggpfr_pm.__version__

extensions = ["myst_nb"]
exclude_patterns = ["docs/site", "**/.ipynb_checkpoints"]
# The same anchors as on GitHub, so that one link serves both.
myst_heading_anchors = 4
# The notebooks hold their outputs, and `make check-notebooks` runs them.
nb_execution_mode = "off"
smartquotes = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["outputs.css"]
html_copy_source = False

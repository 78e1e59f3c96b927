"""Sphinx settings."""

import sklearn_debias

project = "sklearn_debias"
copyright = "2026, the sklearn_debias developers"
release = sklearn_debias.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "examples"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
html_static_path = ["_static"]
html_theme_options = {"page_width": "1180px", "body_max_width": "none"}

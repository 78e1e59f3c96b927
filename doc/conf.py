"""Sphinx settings."""

import doctest

import sklearn_debias

project = "sklearn_debias"
copyright = "2026, the sklearn_debias developers"
release = sklearn_debias.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.extlinks",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
# Unlike intersphinx, these links need no network at build time.
extlinks = {"sklearn": ("https://scikit-learn.org/stable/modules/generated/sklearn.%s.html", "%s")}
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "examples"]
doctest_default_flags = doctest.NORMALIZE_WHITESPACE  # pandas pads some lines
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
html_theme = "pydata_sphinx_theme"
html_title = f"sklearn_debias {release}"
html_static_path = ["_static"]
html_css_files = ["custom.css"]
html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False, "show_toc_level": 2}

"""Sphinx configuration."""

from sklearn_sde import __version__

project = "sklearn_sde"
release = __version__
copyright = "2026, the sklearn_sde developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
autodoc_default_options = {
    "members": True,
    # scikit-learn generates these, with links into its own site.
    "exclude-members": ",".join(
        f"set_{method}_request" for method in ("fit", "predict", "score", "transform")
    ),
}
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
plot_include_source = True
plot_html_show_source_link = False
plot_html_show_formats = False
plot_formats = [("png", 110)]
plot_rcparams = {
    "figure.figsize": (8, 3.4),
    "figure.constrained_layout.use": True,
    "date.converter": "concise",
}
plot_apply_rcparams = True
doctest_global_cleanup = "import matplotlib.pyplot as plt; plt.close('all')"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"paper_figures\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

html_theme = "pydata_sphinx_theme"
html_title = "sklearn_sde"
wide_pages = "quickstart", "how_to", "api", "benchmarks", "spectrum_benchmark"
html_sidebars = {page: [] for page in wide_pages}
html_theme_options = {"header_links_before_dropdown": 6}
html_show_sourcelink = False

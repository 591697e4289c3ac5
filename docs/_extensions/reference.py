"""A Sphinx extension for the API reference: which methods a page shows, and its links."""

import inspect
import re
from importlib import import_module

from sphinx.util.nodes import make_refnode

#: The methods that open a page, in the order of their use. Any others follow by the alphabet.
FIRST_METHODS = (
    "from_models",
    "from_estimates",
    "fit",
    "decide",
    "summary",
    "confidence_intervals",
    "decide_grid",
    "max_false_positives",
    "ranking",
    "letters",
    "power",
    "sample_size",
    "detectable_effect",
    "to_frame",
    "save",
    "load",
    "transform",
)
#: The methods from scikit-learn that a reader is likely to look for.
INHERITED_METHODS = (
    "fit_transform",
    "get_support",
    "get_feature_names_out",
    "set_output",
    "get_params",
    "set_params",
)
MODULES = ("mtest", "mtest.statistics", "mtest.resampling", "mtest.plotting")
#: Where to look for a short name. All procedures share their methods, so one stands for them.
PREFIXES = (*MODULES, "mtest.StepDown")
PAGE = re.compile(r"\bdocs/([\w/-]+)\.md\b")
#: An attribute as napoleon writes it, with its type last.
ATTRIBUTE = re.compile(
    r"(?P<name>\.\. attribute:: \w+\n)(?P<description>(?:(?:   .*)?\n)*?)   :type: (?P<type>.*)"
)


def own_methods(cls):
    """Return the public methods that mtest defines. Those of scikit-learn are in its manual."""
    names = [
        name
        for name, method in inspect.getmembers(cls, inspect.isroutine)
        if (name == "__getitem__" or not name.startswith("_"))
        and (getattr(method, "__module__", None) or "").startswith("mtest.")
    ]
    first = [name for name in FIRST_METHODS if name in names]
    return first + sorted(set(names) - set(first), key=lambda name: (name.startswith("_"), name))


def give_templates_the_methods(app, config):
    methods = {}
    for module in map(import_module, MODULES):
        for name, cls in inspect.getmembers(module, inspect.isclass):
            if name in module.__all__:
                own = own_methods(cls)
                inherited = [m for m in INHERITED_METHODS if hasattr(cls, m) and m not in own]
                methods[f"{module.__name__}.{name}"] = own, inherited
    config.autosummary_context = {"methods_of": methods}


def polish_docstring(app, what, name, member, options, lines):
    """Link paths such as docs/idea.md. Give the attributes a heading, and types beside names."""
    text = PAGE.sub(r":doc:`/\1`", "\n".join(lines))
    text = ATTRIBUTE.sub(r"\g<name>   :annotation: : \g<type>\n\g<description>", text)
    text = text.replace(".. attribute::", ".. rubric:: Attributes\n\n.. attribute::", 1)
    lines[:] = text.split("\n")


def hide_private_constructor(app, what, name, member, options, signature, returns):
    """Only procedures make a Decision, so its constructor's arguments would mislead."""
    return ("", None) if name == "mtest.Decision" else None


def link_short_name(app, env, node, content):
    """Let `Ranks` or `decide` be a link from any module, as the docstrings write them."""
    if (node["refdomain"], node["reftype"]) != ("py", "obj"):
        return None
    known = env.get_domain("py").objects
    for prefix in PREFIXES:
        if entry := known.get(f"{prefix}.{node['reftarget']}"):
            return make_refnode(app.builder, node["refdoc"], entry.docname, entry.node_id, content)
    return None


def setup(app):
    app.connect("config-inited", give_templates_the_methods)
    app.connect("autodoc-process-docstring", polish_docstring, priority=600)  # after napoleon
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("missing-reference", link_short_name)
    return {"parallel_read_safe": True}

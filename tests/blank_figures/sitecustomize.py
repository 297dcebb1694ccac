"""With this folder on PYTHONPATH, a process draws its figures but does not render them.

Rendering takes most of a small run's time. The tests of the reports render theirs in pytest's own process.
"""

import importlib.machinery
import sys


class _Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name != "matplotlib.figure":
            return None
        spec = super().find_spec(name, path, target)
        load = spec.loader.exec_module

        def load_and_blank(module):
            load(module)
            module.Figure.savefig = lambda *_, **__: None

        spec.loader.exec_module = load_and_blank
        return spec


sys.meta_path.insert(0, _Finder)

"""Group testing for connected communities, on JAX. ``docs/api.md`` lists the public names.

Those of ``__init__.pyi`` load on first use, so that ``cgt --help`` need not import JAX.
"""

import lazy_loader

__version__ = "0.6.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

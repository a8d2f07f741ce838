"""Gravity equations on origin-destination flows.

`__init__.pyi` lists the whole public interface. Names load on first use, so that importing
gravest is instant.
"""

import lazy_loader as _lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

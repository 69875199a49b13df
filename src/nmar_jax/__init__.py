"""Survey estimation when the chance of responding depends on the missing answer.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. Other submodules are internal.
"""

import lazy_loader

__version__ = "0.1.0"

# Names are loaded on first use, so that the command's --help and usage errors do not wait for jax and pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""POUNCE has no wheels for free-threaded Python, and no marker tells that from the usual kind.

So setup.cfg asks for it only below 3.14, the first version with free-threaded wheels of Numba. Where a later Python of
the usual kind installs from source, this lifts the limit.
"""

import sys
import sysconfig

from setuptools import setup
from setuptools.config.setupcfg import read_configuration

requirements = read_configuration("setup.cfg")["options"]["install_requires"]
if sys.version_info >= (3, 14) and not sysconfig.get_config_var("Py_GIL_DISABLED"):
    requirements = [line.replace('python_version < "3.14" and ', "") for line in requirements]
setup(install_requires=requirements)

"""Builds every .pyx under gamemetrics/. Set GAMEMETRICS_BOUNDSCHECK=1 to check array bounds."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("GAMEMETRICS_BOUNDSCHECK") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
# These two flags let loops vectorise without changing any IEEE result, unlike fast-math.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]

PACKAGE = Path("gamemetrics")
HEADERS = sorted(path.as_posix() for path in PACKAGE.rglob("*.h"))
extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [path.as_posix()],
        include_dirs=[path.parent.as_posix(), (PACKAGE / "numerics").as_posix()],
        depends=HEADERS,
        extra_compile_args=FLAGS,
    )
    for path in sorted(PACKAGE.rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        compiler_directives=DIRECTIVES,
        # Separate folders, because Cython does not regenerate C when only a directive changes.
        build_dir="build/cython-checked" if CHECKED else "build/cython",
    ),
    options={"build": {"build_base": "build/checked" if CHECKED else "build"}},
)

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "pyspark_dslda/__init__.py").read_text())[0]

EXTRAS = {
    "fast": ["numba>=0.57", "threadpoolctl>=3"],
    "plot": ["matplotlib>=3.7"],
    "excel": ["openpyxl>=3.1"],
    "stats": ["pyreadstat>=1.2", "liac-arff>=2.5"],
    "deltalake": ["deltalake>=1"],
    "sklearn": ["scikit-learn>=1.6"],
    "mlflow": ["mlflow-skinny>=2.19"],
}
EXTRAS["dev"] = [
    *(package for extra in EXTRAS.values() for package in extra),
    "pyspark[connect]",
    "duckdb",
    "hypothesis",
    "import-linter>=2.6",
    "mypy",
    "polars",
    "psutil",
    "pytest",
    "pytest-xdist",
    "ruff",
    "uv",
]

setup(
    name="pyspark-dslda",
    version=VERSION,
    description="Distributed sparse linear discriminant analysis for Spark ML",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    packages=find_packages(include=["pyspark_dslda*"]),
    package_data={"pyspark_dslda": ["py.typed"]},
    python_requires=">=3.10",
    install_requires=[
        "pyspark>=3.5",
        "numpy>=1.23",
        "scipy>=1.11",
        "pandas>=1.5",
        "pyarrow>=14",
        "charset-normalizer>=3.4",
    ],
    extras_require=EXTRAS,
    entry_points={"console_scripts": ["dslda = pyspark_dslda.cli:main"]},
    classifiers=[
        "Programming Language :: Python :: 3",
        "Topic :: Scientific/Engineering :: Artificial Intelligence",
    ],
)

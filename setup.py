"""Ships `leaderboard/` inside the package. pyproject.toml cannot both find packages and add one from elsewhere."""

from setuptools import find_packages, setup

PUBLISHED = "qswitch_suite.leaderboard.published"

setup(
    packages=[*find_packages(include=["qswitch_env*", "baselines*", "agents*", "qswitch_suite*"]), PUBLISHED],
    package_dir={PUBLISHED: "leaderboard"},
)

"""Print every dependency in pyproject.toml at its declared minimum, for `pip install -r`.

Exact pins, because a resolver that merely prefers low versions passes over a bound that is false.
"""

import re
import sys
import tomllib
from pathlib import Path


def oldest(requirement: str) -> str:
    bound = re.fullmatch(r"([^<>=!~;]+)>=([^,;]+)[^;]*(;.*)?", requirement)
    if not bound:
        sys.exit(f"{requirement!r} must begin with its minimum, as in name>=1.2")
    return f"{bound[1]}=={bound[2]}{bound[3] or ''}"


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["dev"]:
        print(oldest(requirement))

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = {path.relative_to(ROOT).as_posix(): path.read_text() for path in sorted((ROOT / "docs").rglob("*.md"))}
CODE = {page: blocks for page, text in PAGES.items() if (blocks := re.findall(r"```python\n(.*?)```", text, re.S))}


@pytest.mark.slow
@pytest.mark.parametrize("page", CODE)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A warning of bad inference fails a page too."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(CODE[page]), page, "exec"), {})


def test_every_link_leads_to_a_file_and_a_heading():
    for page in ["README.md", *PAGES]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", (path := ROOT / page).read_text()):
            linked = path.parent / target if target else path
            assert linked.exists(), f"{page} links to {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings], (page, anchor)

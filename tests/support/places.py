"""Where the tests find the project's files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
CONF = ROOT / "conf"
DOCS = ROOT / "docs"
FIXTURES = ROOT / "tests" / "fixtures"
SUPPORT = Path(__file__).parent
# Other people's models, which are not part of the repository. Without them, their tests skip.
PUBLISHED_MDPS = ROOT.parent / "shared" / "mdps"

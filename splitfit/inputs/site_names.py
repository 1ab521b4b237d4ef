"""What a site is called after its file."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from splitfit_agent.files.logs.listing import is_many, root_of

_PACKED = r"(\.(gz|xz|zst|zip))?"
_WILDCARD = re.compile(r"[-_. ]*(\*|\?|\[[^]]*\])+[-_. ]*")


def site_names(files: Sequence[Path]) -> list[str]:
    """The shortest naming that tells the files apart."""
    for names in _namings([_without_wildcards(file).absolute() for file in files]):
        # A file's name need not be valid Unicode, but a site's is sent and stored as text.
        texts = [name.encode(errors="backslashreplace").decode() for name in names]
        if all(texts) and len(set(texts)) == len(files):
            return texts
    return [ascii(str(file)) for file in files]


def _without_wildcards(path: Path) -> Path:
    """Both north/*.csv and logs/north-*.csv are north."""
    if not is_many(path) or (root := root_of(path)) == path:
        return path
    pattern = re.sub(rf"(\.\w+)?{_PACKED}\*?$", "", str(path.relative_to(root)))
    return root.joinpath(*(_WILDCARD.sub("-", part).strip("-") for part in Path(pattern).parts))


def _namings(files: Sequence[Path]) -> Iterator[list[str]]:
    stems = [Path(re.sub(f"(?<=.){_PACKED}$", "", file.name)).stem for file in files]
    # processed.va and processed.cleveland are va and cleveland, but site.1 says more than 1.
    heads, _, tails = zip(*(stem.partition(".") for stem in stems), strict=True)
    if len(files) > 1 and len(set(heads)) == 1 and all(tail[:1].isalpha() for tail in tails):
        yield list(tails)
    yield stems
    if len(set(stems)) == 1:
        yield [file.parent.name for file in files]
    for depth in range(1, max(len(file.parts) for file in files)):
        yield ["/".join(file.parts[-depth:]) for file in files]

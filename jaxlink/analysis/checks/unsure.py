"""How far a result depends on the answers that reviewers were unsure of."""

from collections.abc import Callable, Iterator

from jaxlink.analysis.stated import Columns
from jaxlink.model.sample import Sample


def if_unsure_were_decided(
    sample: Sample, columns: Columns, result_in_words: Callable[[Sample], str]
) -> Iterator[str]:
    answers = columns["review"].answers if "review" in columns else None
    if answers is None or not (count := sample.count(answers.any_unsure & sample.reviewed)):
        return
    yield (
        f"{count:,} reviewed links have an unsure answer, which counts as "
        f"{columns['unsure'].values:g} of a true link."
    )
    for value, word in enumerate(("false", "true")):
        decided = sample.deciding(answers.decisions(value))
        yield f"With unsure as {word}: {result_in_words(decided)}."

"""How far the estimates depend on the answers that reviewers were unsure of."""

from collections.abc import Iterator

from jaxlink.analysis import kernel
from jaxlink.analysis.prepare import Prepared
from jaxlink.engine.status import Status


def if_unsure_were_decided(prepared: Prepared) -> Iterator[str]:
    method, sample, columns = prepared.method, prepared.sample, prepared.rows.columns
    if "unsure" not in columns or not method.is_correction:
        return
    answers = columns["review"].answers
    assert answers is not None
    if not (count := sample.count(answers.any_unsure & sample.reviewed)):
        return
    yield (
        f"{count:,} reviewed links have an unsure answer, which counts as "
        f"{columns['unsure'].values:g} of a true link."
    )
    for value, word in enumerate(("false", "true")):
        outcome = kernel.run(method, sample.deciding(answers.decisions(value)))
        found = (
            sample.by_term(outcome.params) if outcome.status == Status.CONVERGED else "no estimate"
        )
        yield f"With unsure as {word}: {found}."

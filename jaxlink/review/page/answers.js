// Answer files: a row for each of a reviewer's pairs, with a blank for those not yet reached.

function answerFile(name) {
  const work = workOf(name);
  const heading = ["pair", "answer", "answered_at", "comment", "reviewer", "reviewers", "format"];
  const rows = pairsOf(name).map((pair) => [
    pair, ...[work.answers, work.times, work.comments].map((own) => own[pair] ?? ""),
    name, queues.size, review.formats.at(-1),
  ]);
  // Two saves within a second still get two names, so that the browser need not number one.
  work.savedAt = Math.max(Date.now(), work.savedAt + 1000);
  const stamp = new Date(work.savedAt).toISOString().slice(0, 19).replace("T", "-").replaceAll(":", "");
  const whose = reviewers().length > 1 ? `-${name.replace(/[^\p{L}\p{M}\p{N}]+/gu, "-")}` : "";
  return new File([toCsv([heading, ...rows])], `answers-${wave}${whose}-${stamp}.csv`, { type: "text/csv" });
}

// As `collect` reads it: "" for a blank, and null for what is no answer.
function wordOf(text) {
  if (review.words.blank.includes(text)) return "";
  const typed = text.normalize("NFKC").toLowerCase().replace(/\s+/g, " ").replaceAll("’", "'");
  if (new RegExp(`^(?:${review.words.unsure})$`).test(typed)) return "unsure";
  const key = typed.replace(/\.$/, "").replace(/^\+?0*([01])([.,]0*)?$/, "$1").replace(/([a-z])[-‐‑–_ ](?=[a-z])/g, "$1");
  return ["no match", "match"][review.words.sure[key]] ?? null;
}

// In UTC, unless it names a zone: "" for a blank, and null for what is no time.
function timeOf(text) {
  if (!/^\d{4}-\d\d-\d\d[T ]\d\d:/.test(text)) return text ? null : "";
  return new Date(text.replace(" ", "T") + (/(Z|[+-]\d\d:?\d\d)$/.test(text) ? "" : "Z")).toJSON();
}

function rowsIn(bytes) {
  return fromCsv(bytes)
    .filter((row) => row.pair && "answer" in row)
    .map((row) => ({ ...row, pair: row.pair.toLowerCase(), word: wordOf(row.answer), time: timeOf(row.answered_at ?? "") }));
}

// The reviewers that the rows name, in this page's spelling where it knows them.
function namesIn(rows) {
  const known = new Map(reviewers().map((name) => [folded(name), name]));
  return [...new Set(rows.filter((row) => row.reviewer).map((row) => known.get(folded(row.reviewer)) ?? row.reviewer))];
}

function faultIn(rows, reviewer) {
  if (!rows.length) return "That is not a file of answers.";
  if (rows.some((row) => row.format && !review.formats.includes(row.format))) return "That file is in a newer format.";
  if (rows.some((row) => !placeOf.has(row.pair))) return "Those answers are to another review.";
  const [name, ...others] = namesIn(rows);
  if (others.length) return "That file has the answers of several reviewers.";
  if (queues.size > 1 && queues.has(name) && name !== reviewer)
    return `Those answers are another reviewer's. To go on as ${name}, change reviewer first.`;
  const odd = rows.find((row) => row.word === null || row.time === null);
  const fault = odd?.word === null ? "is not match, no match or unsure" : "has a time that cannot be read";
  return odd && `The answer to pair ${placeOf.get(odd.pair) + 1} ${fault}.`;
}

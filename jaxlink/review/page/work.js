// Each reviewer's work, and the browser's copy of it. No field of a record is stored.

const review = JSON.parse(document.getElementById("data").textContent);
const wave = review.pairs[0].split("-")[0];
const queues = new Map(review.queues);
const placeOf = new Map(review.pairs.map((pair, place) => [pair, place]));
const STORED = `jaxlink-review ${wave} `; // before a reviewer's name

const works = new Map(); // by reviewer, so that a change of reviewer needs no storage
let isRemembered = true;

// Answers, their times and comments are by pair. Version 1 stored no times.
const noWork = () => ({ answers: {}, times: {}, comments: {}, seconds: [], unsaved: 0, savedAt: 0 });

function inStorage(action) {
  try {
    return action(localStorage);
  } catch {
    isRemembered = false;
    return null;
  }
}

function recall(name) {
  works.set(name, { ...noWork(), ...inStorage((storage) => JSON.parse(storage.getItem(STORED + name))) });
}

function workOf(name) {
  if (!works.has(name)) recall(name);
  return works.get(name);
}

function remember(name) {
  inStorage((storage) => storage.setItem(STORED + name, JSON.stringify(workOf(name))));
}

function erase(name) {
  works.set(name, noWork());
  inStorage((storage) => storage.removeItem(STORED + name));
}

// With those whose work came from another page of this wave, or from a file.
function reviewers() {
  const keys = inStorage(Object.keys) ?? [];
  const stored = keys.filter((key) => key.startsWith(STORED)).map((key) => key.slice(STORED.length));
  return [...new Set([...queues.keys(), ...stored.sort(), ...works.keys()])];
}

// Work on a pair stays theirs, even if this page gives that pair to someone else.
function pairsOf(name) {
  const { answers, comments } = workOf(name);
  const own = new Set(queues.get(name));
  return review.pairs.filter((pair, place) => queues.size === 1 || own.has(place) || answers[pair] || comments[pair]);
}

// A change is later than what it replaces, even on a computer whose clock is behind.
function setAnswer(work, pair, word) {
  const earliest = Date.parse(work.times[pair]) + 1 || 0;
  work.answers[pair] = word;
  work.times[pair] = new Date(Math.max(Date.now(), earliest)).toISOString();
  work.unsaved++;
}

// Of two answers the later counts, and one with no time is the earlier. Comments add up.
function merge(work, rows) {
  const counts = { loaded: 0, replaced: 0, kept: 0 };
  for (const { pair, word, time, comment } of rows) {
    const parts = [work.comments[pair]?.trim(), comment].flatMap((text) => text?.split(" | ") ?? []);
    if (comment) work.comments[pair] = [...new Set(parts)].filter(Boolean).join(" | ");
    if (!word) continue;
    const own = work.answers[pair];
    const isLater = !own || time > (work.times[pair] ?? "");
    if (word !== own) counts[isLater ? "loaded" : "kept"]++;
    if (own && word !== own && isLater) counts.replaced++;
    if (isLater) [work.answers[pair], work.times[pair]] = [word, time];
  }
  return counts;
}

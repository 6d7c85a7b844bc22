// One pair at a time, and what a reviewer can do with it. A record's fields reach the page only as text.

const LONGEST_PAUSE = 120; // seconds, beyond which the reviewer was away
const PACE_OVER = 30; // answers
const ANSWERS = { match: "match", "no-match": "no match", unsure: "unsure" }; // by button

let reviewer = null;
let shown = null; // the pair on the screen, or null after the last
let shownAt = 0;
let justAnswered = null; // the pair that Back returns to, until the reviewer moves

const byId = (id) => document.getElementById(id);
const ownWork = () => workOf(reviewer);
const firstOpen = () => pairsOf(reviewer).find((pair) => !ownWork().answers[pair]) ?? null;
const numberOf = (pair) => placeOf.get(pair) + 1; // in the whole wave, as `collect` names it
const countOf = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// A reviewer cannot skip ahead, since only the start of the order is a random sample.
function reachable() {
  const open = firstOpen();
  const pairs = pairsOf(reviewer).filter((pair) => ownWork().answers[pair] || pair === open);
  return open ? pairs : [...pairs, null];
}

function neighbour(step) {
  const pairs = reachable();
  return pairs[pairs.indexOf(shown) + step];
}

function notify(words = "") {
  const risk = isRemembered ? "" : "This browser will not remember your answers. Save them before you close the page.";
  byId("notice").textContent = `${words} ${risk}`.trim();
  byId("notice").hidden = !words && !risk;
  scrollTo(0, 0);
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fieldRow(label, values) {
  const verdict = verdictOn(...values);
  const runs = verdict.kind === "differs" ? runsOf(...values) : values.map((text) => [[text || "–", false]]);
  const cells = runs.map((own) =>
    element("td", { className: "value" }, ...own.map(([text, differs]) => (differs ? element("mark", {}, text) : text))),
  );
  const last = element("td", { className: "verdict" }, verdict.words);
  return element("tr", { className: verdict.kind }, element("th", { scope: "row" }, label), ...cells, last);
}

function timeLeft({ seconds }, pairs) {
  if (seconds.length < 3 || !pairs) return "";
  const minutes = Math.round((pairs * seconds.reduce((sum, each) => sum + each)) / seconds.length / 60);
  if (minutes < 1) return "under a minute left";
  return minutes < 90 ? `about ${minutes} min left` : `about ${(minutes / 60).toFixed(1)} hours left`;
}

function drawProgress() {
  const [work, pairs] = [ownWork(), pairsOf(reviewer)];
  const answered = pairs.filter((pair) => work.answers[pair]).length;
  Object.assign(byId("progress"), { max: pairs.length || 1, value: answered });
  const isWhole = pairs.length === review.pairs.length;
  const among = isWhole ? `of ${pairs.length}` : `(your ${pairs.indexOf(shown) + 1} of ${pairs.length})`;
  byId("position").textContent = shown ? `Pair ${numberOf(shown)} ${among}` : `${countOf(answered, "pair")} answered`;
  byId("left").textContent = timeLeft(work, pairs.length - answered);
  byId("unsaved").textContent = work.unsaved ? `${countOf(work.unsaved, "change")} not yet saved to a file` : "";
  byId("undo").disabled = !justAnswered && !neighbour(-1);
  byId("next").disabled = neighbour(1) === undefined;
  byId("resume").disabled = shown === firstOpen();
}

function drawPair() {
  const { answers, comments } = ownWork();
  const rows = review.fields.map(([label, sides]) => fieldRow(label, sides.map((own) => own && own[placeOf.get(shown)])));
  byId("fields").replaceChildren(...rows);
  byId("given").textContent = answers[shown] ? `You answered: ${answers[shown]}` : "";
  for (const [id, word] of Object.entries(ANSWERS)) byId(id).setAttribute("aria-pressed", word === answers[shown]);
  byId("whose").textContent = `Comment on pair ${numberOf(shown)}`;
  byId("comment").value = comments[shown] ?? "";
}

function draw() {
  const [isChosen, names] = [reviewer !== null, reviewers()];
  byId("choose").hidden = isChosen;
  byId("pair").hidden = !isChosen || !shown;
  byId("done").hidden = !isChosen || Boolean(shown);
  for (const id of ["progress", "left", "moves", "tools", "forget"]) byId(id).hidden = !isChosen;
  byId("switch").hidden = byId("who").hidden = !isChosen || names.length < 2;
  byId("who").textContent = reviewer;
  byId("saving").hidden = true;
  if (isChosen) {
    drawProgress();
    if (shown) drawPair();
  } else {
    byId("position").textContent = "Clerical review";
    byId("names").replaceChildren(...names.map((name) => element("button", { onclick: once(() => choose(name)) }, name)));
  }
}

function show(pair, words = "", answered = null) {
  if (pair === undefined) return;
  [shown, shownAt, justAnswered] = [pair, performance.now(), answered];
  byId("last").textContent = words;
  draw();
  if (reviewer !== null && !shown) byId("save").focus();
  notify();
}

function goTo(typed) {
  const pair = review.pairs[typed - 1];
  if (reachable().includes(pair)) return show(pair);
  notify("You can go to a pair that you have answered, or to your next. Type its number.");
}

function answer(word) {
  if (!shown) return;
  const [work, earlier] = [ownWork(), ownWork().answers[shown]];
  const seconds = (performance.now() - shownAt) / 1000;
  if (!earlier && seconds < LONGEST_PAUSE) work.seconds = [...work.seconds, +seconds.toFixed(1)].slice(-PACE_OVER);
  setAnswer(work, shown, word);
  remember(reviewer);
  const change = earlier && earlier !== word ? `changed from ${earlier} to ` : "";
  show(firstOpen(), `Pair ${numberOf(shown)}: ${change}${word}.`, shown);
}

function comment(text) {
  ownWork().comments[shown] = text;
  ownWork().unsaved ||= 1;
  remember(reviewer);
  byId("saving").hidden = true;
  drawProgress();
}

// A page cannot tell whether a download was blocked, so the work is unsaved until the reviewer has seen the file.
function save() {
  const file = answerFile(reviewer);
  remember(reviewer);
  element("a", { href: URL.createObjectURL(file), download: file.name }).click();
  byId("name").textContent = file.name;
  byId("saving").hidden = false;
  byId("copy").hidden = true;
  file.text().then((text) => (byId("text").value = text));
  notify();
}

function confirmSaved() {
  if (byId("saving").hidden) return;
  ownWork().unsaved = 0;
  remember(reviewer);
  show(shown, `Saved ${byId("name").textContent}.`, justAnswered);
}

function offerText() {
  byId("copy").hidden = false;
  byId("text").focus();
  byId("text").select();
}

// The answers stay under the name that the file gives them.
function load(bytes) {
  const rows = rowsIn(bytes);
  const fault = faultIn(rows, reviewer);
  if (fault) return notify(`${fault} Nothing was loaded.`);
  const [name = reviewer] = namesIn(rows);
  const { loaded, replaced, kept } = merge(workOf(name), rows);
  const notices = [
    name !== reviewer && `That file is the work of "${name}", so you now go on under that name.`,
    replaced && `The file's later answer counts on ${countOf(replaced, "pair")}.`,
    kept && `The file differs on ${countOf(kept, "pair")}, and is not later, so the answer here was kept.`,
  ];
  remember(name);
  choose(name, `Loaded ${countOf(loaded, "answer")}.`);
  notify(notices.filter(Boolean).join(" "));
}

function choose(name, words = "") {
  reviewer = name;
  inStorage(() => sessionStorage.setItem(wave, JSON.stringify(name)));
  show(name === null ? null : firstOpen(), words);
}

function handOver() {
  const [name, { unsaved }] = [reviewer, ownWork()];
  choose(null);
  if (unsaved) notify(`${name} has ${countOf(unsaved, "change")} not yet saved to a file. Choose that name to save.`);
}

function forget() {
  if (!confirm("Clear your answers from this browser? Any that are not saved to a file will be lost.")) return;
  erase(reviewer);
  choose(reviewer);
}

// Keys, clicks and the browser's events. No slip of the hand may answer a pair unseen.

const TYPING_PAUSE = 1000; // milliseconds without a key, after which a word has ended
let typingUntil = 0;

const back = () => show(justAnswered ?? neighbour(-1));
const next = () => show(neighbour(1));
const resume = () => show(firstOpen());

const KEYS = {
  m: () => answer("match"),
  n: () => answer("no match"),
  u: () => answer("unsure"),
  c: () => byId("comment").focus(),
  g: () => byId("go").focus(),
  arrowleft: () => show(neighbour(-1)),
  arrowright: next,
  z: back,
  r: resume,
  s: save,
  k: confirmSaved, // With Y for yes, N for no would answer a pair.
};

// On a layout without Latin letters, a key counts by its place.
function keyOf({ key, code }) {
  const isOther = key === "Process" || /^[^\0-\x7f]+$/u.test(key);
  return (isOther && /^Key/.test(code) ? code.slice(3) : key).toLowerCase();
}

function ignoreTyping(now) {
  if (now >= typingUntil) {
    const mayHaveAnswered = justAnswered && now - shownAt < TYPING_PAUSE;
    const doubt = mayHaveAnswered ? ` Check pair ${numberOf(justAnswered)}, which the key before answered.` : "";
    notify(`Those keys were ignored. To write a comment, pause, and press C first.${doubt}`);
  }
  typingUntil = now + TYPING_PAUSE;
}

addEventListener("keydown", (event) => {
  const [key, { target }] = [keyOf(event), event];
  const isChord = event.ctrlKey || event.metaKey;
  if (target.matches("#comment, #go, #text") && !(isChord && key === "s")) {
    if ((key === "enter" || key === "escape") && !event.isComposing) target.blur();
    return;
  }
  // A key that is held down must not press a button that has the focus again and again.
  if (event.repeat && target.tagName === "BUTTON" && (key === "enter" || key === " ")) event.preventDefault();
  if (reviewer === null || event.altKey || (isChord && key !== "z" && key !== "s")) return;
  // After a letter that is no shortcut, the rest is a comment that has missed its box.
  const isKnown = Object.hasOwn(KEYS, key);
  if (!isChord && key.length === 1 && (event.timeStamp < typingUntil || (!isKnown && /\p{L}/u.test(key)))) {
    event.preventDefault();
    return ignoreTyping(event.timeStamp);
  }
  if (!isKnown) return;
  event.preventDefault();
  if (!event.repeat || key.startsWith("arrow")) KEYS[key]();
});

// A pointer leaves no focus behind, for a stray Space to press again.
const always = (action) => (event) => {
  if (event.detail) event.currentTarget.blur();
  action();
};

// A double or triple click counts once.
const once = (action) => (event) => always(event.detail > 1 ? () => {} : action)(event);

for (const [id, word] of Object.entries(ANSWERS)) byId(id).onclick = once(() => answer(word));
for (const [id, action] of Object.entries({ undo: back, next, resume })) byId(id).onclick = always(action);
const TOOLS = { save, arrived: confirmSaved, blocked: offerText, load: () => byId("file").click(), switch: handOver, forget };
for (const [id, action] of Object.entries(TOOLS)) byId(id).onclick = once(action);

byId("comment").oninput = ({ target }) => comment(target.value);
byId("go").onblur = ({ target }) => (target.value = "");
byId("go").addEventListener("keydown", ({ key, target }) => key === "Enter" && goTo(target.value));
byId("file").onchange = ({ target }) =>
  target.files[0]
    ?.arrayBuffer()
    .then(load, () => notify("That file could not be read."))
    .finally(() => (target.value = ""));

// Another tab of the same review has gone on. This one stays on its pair.
addEventListener("storage", ({ key }) => {
  const name = key?.startsWith(STORED) && key.slice(STORED.length);
  if (!works.has(name) || !isRemembered) return;
  recall(name);
  if (name === reviewer && !reachable().includes(shown)) resume();
  else if (name === reviewer) draw();
});

// A private window seems to remember, so even stored work is worth a prompt.
addEventListener("beforeunload", (event) => {
  if ([...works.values()].some((work) => work.unsaved)) event.preventDefault();
});

const [names, earlierChoice] = [reviewers(), inStorage(() => JSON.parse(sessionStorage.getItem(wave)))];
choose(names.length === 1 ? names[0] : names.includes(earlierChoice) ? earlierChoice : null);

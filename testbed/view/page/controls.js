// The lamp, the controls and the keys. They show the server's state, and keep none of their own.
"use strict";

const LAMPS = {
  on: "TRANSMITTING",
  muting: "Switching off",
  off: "Silent",
  unconfirmed: "MAY STILL BE ON",
  unknown: "Unknown",
  none: "No transmitter",
};
const FALSE_ALARMS = [0.1, 0.01, 0.002, 1e-4, 1e-5, 1e-6];
const REFUSAL_MS = 8000;
/** A control that the user has just moved is left alone for this long, until the state has caught up. */
const SETTLE_MS = 700;

let state = null;
let refusal = {text: "", until: 0};
const touched = new Map();

function showLamp(lamp) {
  const text = lamp === "on" && state.radio.simulated ? "Simulating" : LAMPS[lamp];
  write("lamp", text, lamp);
  document.title = `${text} · tbmimo view: ${state?.title ?? ""}`;
}

function showAlarm(text, tone) {
  write("alarm", text, tone);
  byId("alarm").hidden = !text;
}

function show(id, value) {
  if (performance.now() - (touched.get(id) ?? -Infinity) < SETTLE_MS) return;
  const element = byId(id);
  const property = element.type === "checkbox" ? "checked" : "value";
  if (String(element[property]) !== String(value)) element[property] = value;
}

function offer(id, choices) {
  fill(id, choices, () => choices.map(([value, text]) => new Option(text, value)));
}

function enable(conditions) {
  for (const [id, condition] of Object.entries(conditions)) byId(id).disabled = !condition;
}

link.on("state", (next) => {
  const before = state;
  state = next;
  const {status, radio, playback} = state;
  document.body.className = radio ? "is-radio" : "is-playback";
  showLamp(radio?.lamp ?? "none");
  // What is bad may be long, and must be read whole.
  const bad = status.tone === "bad";
  write("status", bad ? " " : status.text, bad ? "" : status.tone);
  const refused = performance.now() < refusal.until ? refusal.text : "";
  showAlarm(bad ? status.text : refused, bad ? "bad" : "doubt");
  write("pause", state.paused ? "Play" : "Pause");

  offer("method", state.methods.map((name) => [name, name]));
  const rates = [...new Set([...FALSE_ALARMS, state.false_alarm])].sort((a, b) => b - a);
  offer("false_alarm", rates.map((rate) => [rate, `1 in ${Math.round(1 / rate).toLocaleString("en")}`]));
  for (const id of ["method", "false_alarm", "moving_only", "whole_room"]) show(id, state[id]);
  show("gate", state.gate ?? "");
  show("depth", state.depth_db);
  write("scale-floor", `-${state.depth_db} dB`);
  if (playback) {
    byId("position").max = playback.count - 1;
    show("position", playback.position);
    show("fast", playback.fast);
  } else {
    showRadio(radio, before?.radio);
    showGuide(state.guide, radio);
  }
});

function showRadio(radio, before) {
  const inputs = [byId("tx-gain"), byId("rx-gain")];
  if (String(radio.gains) !== String(before?.gains)) inputs.forEach((input, n) => (input.value = radio.gains[n]));
  inputs[0].max = radio.ceiling;
  write("ceiling", `≤ ${radio.ceiling}`);
  const changed = inputs.some((input, n) => input.valueAsNumber !== radio.gains[n]);
  let warning = radio.calibration_fault;
  if (changed && radio.recording) {
    warning = "Stop the recording to change the gains.";
  } else if (changed && radio.calibrated_gains && !warning) {
    const [tx, rx] = radio.calibrated_gains;
    warning = `Other gains void the calibration. It holds only at ${tx} and ${rx} dB.`;
  }
  write("gain-warning", warning);
  write("record", radio.recording ? "Stop" : "Record");
  write("tape", radio.tape.text, radio.tape.tone);
  enable({
    on: !radio.armed && !radio.busy,
    gains: changed && !radio.busy && !radio.recording,
    record: !radio.finishing && (radio.recording || !radio.busy),
  });
}

function showGuide(guide, radio) {
  const free = !radio.busy && !radio.recording;
  enable({background: free, reflector: free && guide.has_background});
  byId("phi-label").hidden = guide.linear;
  write("guide-note", radio.recording ? "Stop the recording first." : guide.note);
  write("verdict", guide.verdict.text, guide.verdict.tone);
  write("guide-doubts", guide.doubts.join("\n"));
  fill("guide-figures", guide.figures, (rows) => rows.map((row) => tableRow(row)));
  write("guide-next", guide.next);
}

link.on("refused", ({text}) => (refusal = {text, until: performance.now() + REFUSAL_MS}));

link.on("lost", () => {
  document.body.classList.add("is-stale");
  showLamp(state?.playback ? "none" : "unknown");
  const radio = " It mutes the radio when no tab has answered for some seconds. To be sure, run tbmimo mute.";
  showAlarm(`No answer from tbmimo view, so the picture is old.${state?.playback ? "" : radio}`, "bad");
});

link.on("ended", ({error, muted}) => {
  document.body.classList.add("is-stale");
  showLamp(state?.playback ? "none" : muted ? "off" : "unknown");
  write("status", " ", "");
  showAlarm(`tbmimo view has ended. ${error}`, error ? "bad" : "good");
  for (const control of document.querySelectorAll("button, input, select")) control.disabled = true;
});

/** The numbers in these inputs, or nothing if the browser has a complaint about one. */
function numbers(ids) {
  const inputs = Object.entries(ids).map(([name, id]) => [name, byId(id)]);
  if (!inputs.every(([, input]) => input.reportValidity())) return null;
  return Object.fromEntries(inputs.map(([name, input]) => [name, input.valueAsNumber]));
}

function commandWith(name, ids) {
  const values = numbers(ids);
  if (values) link.command(name, values);
}

const CLICKS = {
  off: () => link.command("off"),
  on: () => link.command("on"),
  quit: () => link.command("quit"),
  pause: () => link.command("pause"),
  record: () => link.command(state.radio.recording ? "stop_recording" : "record"),
  gains: () => commandWith("gains", {tx_gain_db: "tx-gain", rx_gain_db: "rx-gain"}),
  calibrate: () => byId("guide").show(),
  "guide-close": () => byId("guide").close(),
  background: () => link.command("background"),
  reflector: () =>
    commandWith("reflector", {theta_deg: "theta", range_m: "range", ...(state.guide.linear ? {} : {phi_deg: "phi"})}),
};
for (const [id, act] of Object.entries(CLICKS)) {
  byId(id).addEventListener("click", () => {
    refusal.until = 0;
    act();
  });
}
// After a click with the mouse, a stray Enter or Space must not press the same thing again.
addEventListener("click", ({detail, target}) => detail && target.matches("button, [type=checkbox]") && target.blur());

const INPUTS = {
  method: (input) => ["method", {value: input.value}],
  false_alarm: (input) => ["false_alarm", {value: Number(input.value)}],
  moving_only: (input) => ["moving_only", {value: input.checked}],
  whole_room: (input) => ["whole_room", {value: input.checked}],
  depth: (input) => ["depth", {value: input.valueAsNumber}],
  map: (input) => ["map", {value: input.value}],
  gate: (input) => ["gate", {value: input.value === "" ? null : Number(input.value)}],
  position: (input) => ["seek", {position: input.valueAsNumber}],
  fast: (input) => ["fast", {value: input.checked}],
};
for (const [id, command] of Object.entries(INPUTS)) {
  byId(id).addEventListener("input", ({target}) => {
    touched.set(id, performance.now());
    link.command(...command(target));
  });
}

const KEYS = {
  " ": () => byId("pause").click(),
  q: () => byId("quit").click(),
  r: () => state?.radio && byId("record").click(),
  arrowleft: () => link.command("step", {cpis: -1}),
  arrowright: () => link.command("step", {cpis: 1}),
};
addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (key === "escape" && !state?.playback) return byId("off").click();
  if (!(key in KEYS) || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches(key === " " ? "[type=number], [type=checkbox]" : "[type=number]")) return;
  const steps = key.startsWith("arrow");
  if (steps && (!state?.playback || event.target.id === "depth")) return;
  event.preventDefault();
  if (steps || !event.repeat) KEYS[key]();
});

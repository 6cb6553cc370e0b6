// One CPI: Bokeh's figures, the table of targets, and the flags.
"use strict";

const panels = new Map();
const drawnData = new Map();
/** Pictures are drawn one after another, once Bokeh has loaded. */
let drawing = new Promise((resolve) => (window.Bokeh ? resolve() : byId("bokeh").addEventListener("load", resolve)));
let flags = null;

function inTurn(work) {
  drawing = drawing.then(work).catch(reportError);
}

/** Data that are already drawn cost as much to take again as new ones. */
function isNew(event) {
  const data = JSON.stringify(event.new);
  return drawnData.get(event.model.id) !== data && drawnData.set(event.model.id, data);
}

link.on("figures", ({items, maps, map, gates, ranged}) => {
  offer("map", Object.entries(maps));
  byId("map").value = map;
  offer("gate", [["", "strongest"], ...gates.map((name, row) => [row, name])]);
  byId("gate").hidden = gates.length < 2;
  write("room-title", ranged ? "The room from above" : "Directions only: no ranges");
  byId("phi-history-figure").hidden = !("phi-history" in items);
  inTurn(async () => {
    for (const {view, views} of panels.values()) {
      Bokeh.documents.splice(Bokeh.documents.indexOf(view.model.document), 1);
      view.model.document.clear();
      views.clear();
    }
    panels.clear();
    drawnData.clear();
    for (const [name, item] of Object.entries(items)) {
      const views = await Bokeh.embed.embed_item(item, `${name}-figure`);
      const [view] = views.roots;
      panels.set(name, {view, views});
      byId(`${name}-figure`).ondblclick = () => view.model.reset.emit();
    }
  });
});

link.on("picture", (picture) =>
  inTurn(() => {
    // A hidden tab gets no animation frames, and so asks for no pictures.
    requestAnimationFrame(() => link.ask("picture"));
    for (const [name, events] of Object.entries(picture.patches)) {
      panels.get(name).view.model.document.apply_json_patch({events: events.filter(isNew)});
    }
    write("heading", picture.heading);
    write("time", picture.time);
    write("excuse", picture.excuse);
    write("shown-gate", state?.gate === null ? picture.gate : "");
    byId("truth-key").hidden = !picture.has_truth;
    fill("targets", [picture.columns, picture.rows], ([columns, rows]) => [
      tableRow(columns, "th"),
      ...rows.map((row) => tableRow(row)),
    ]);
    flags = picture.flags;
    showFlags();
  }),
);

link.on("state", showFlags);

/** Those of the CPI on show, and then those that only other CPIs had. */
function showFlags() {
  if (!flags) return;
  const counted = state?.radio?.flags ?? [];
  const past = counted.filter(({name}) => !flags.some((flag) => flag.name === name));
  fill("flags", [flags, past], () => [
    ...(flags.length ? [] : [made("dd", "This CPI has none.")]),
    ...flags.flatMap(({name, meaning}) => [made("dt", name), made("dd", meaning)]),
    ...past.flatMap(({name, note, meaning}) => [
      made("dt", [`${name} `, made("small", note)], "past"),
      made("dd", meaning, "past"),
    ]),
  ]);
}

// Keeps the explorer's tables up to date. It only ever writes numbers and its own words.
"use strict";

const byId = (id) => document.getElementById(id);
const set = JSON.parse(byId("members").textContent);
const made = set.cuts.map((cuts) => new Set(cuts));
const cutRows = [...document.querySelectorAll("#cuts tbody tr")];
const estimateRows = [...document.querySelectorAll("#estimates tbody tr")];
const rules = cutRows.map((row) => row.querySelector("select"));
let kept = [];
let place = 0;

const percent = (share, places) => `${(100 * share).toFixed(places)}%`;
const figure = (value) => value.toFixed(set.places);
const weightOf = (members) => members.reduce((sum, member) => sum + set.weights[member], 0);

// Skips members for which the value is null, as Python skips NaN.
function mean(valueOf) {
  const known = kept.filter((member) => valueOf(member) !== null);
  const total = known.reduce((sum, member) => sum + set.weights[member] * valueOf(member), 0);
  return total / weightOf(known);
}

function write(cell, value, format) {
  const known = value !== null && !Number.isNaN(value);
  cell.dataset.value = known ? value : "";
  cell.textContent = known ? format(value) : "–";
}

function filter() {
  const most = byId("most").value === "" ? Infinity : Number(byId("most").value);
  const chosen = rules.flatMap((rule, cut) => (rule.value ? [[cut, rule.value === "1"]] : []));
  kept = [...set.weights.keys()].filter(
    (member) =>
      set.pools[member] <= most && chosen.every(([cut, wanted]) => made[member].has(cut) === wanted),
  );
  const count = `${kept.length} member${kept.length === 1 ? "" : "s"}`;
  write(byId("left"), weightOf(kept), (w) => `${count} left, with ${percent(w, 1)} of the weight`);
  cutRows.forEach((row, cut) => {
    const chance = mean((member) => Number(made[member].has(cut)));
    write(row.cells[1], chance, (share) => percent(share, 0));
    row.cells[1].style.setProperty("--share", percent(chance || 0, 0));
  });
  estimateRows.forEach((row, index) =>
    write(row.cells[1], mean((member) => set.estimates[member][index]), figure),
  );
  show(0);
}

function show(wanted) {
  place = wanted;
  const member = kept[place] ?? null;
  const own = (valueOf) => (member === null ? null : valueOf());
  byId("previous").disabled = place === 0;
  byId("next").disabled = place >= kept.length - 1;
  write(byId("member"), member, (rank) => {
    const name = rank === 0 ? "The best member" : `Runner-up ${rank}`;
    return `${name}: ${set.pools[rank]} pools, ${percent(set.weights[rank], 1)} of the weight`;
  });
  cutRows.forEach((row, cut) => {
    write(row.cells[2], own(() => Number(made[member].has(cut))), (is) => (is ? "cut" : "pooled"));
    row.cells[2].classList.toggle("changed", own(() => made[member].has(cut) !== made[0].has(cut)) ?? false);
  });
  estimateRows.forEach((row, index) => {
    const value = own(() => set.estimates[member][index]);
    write(row.cells[2], value, figure);
    row.cells[2].classList.toggle("changed", value !== null && value !== set.estimates[0][index]);
  });
}

function reset() {
  rules.forEach((rule) => (rule.value = ""));
  byId("most").value = byId("most").max;
  filter();
}

byId("previous").addEventListener("click", () => show(place - 1));
byId("next").addEventListener("click", () => show(place + 1));
byId("reset").addEventListener("click", reset);
[...rules, byId("most")].forEach((control) => control.addEventListener("input", filter));
[...rules, byId("controls")].forEach((control) => (control.hidden = false));
reset();

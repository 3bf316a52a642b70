// A chart of an estimate over time, with its interval as a band. A point links to its window's records.

import { changed, go } from "../address.js";
import { h } from "../dom.js";
import { brief, figure, range, time, windowLabel } from "../format.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [260, 52, 24, 12, 28];

export function chart(lines, spell, title) {
  const width = Math.max(300, Math.min(1180, innerWidth) - (innerWidth > 640 ? 80 : 44));
  const figures = lines.flatMap(({ estimate, low, high }) => [estimate, low, high]).filter((x) => x !== null).map(Number);
  const levels = ticks(Math.min(0, ...figures), Math.max(0, ...figures));
  const [first, last] = [lines[0].window.start, lines.at(-1).window.start];
  const x = ({ window }) => LEFT + (width - LEFT - RIGHT) * (last > first ? (window.start - first) / (last - first) : 0.5);
  const y = (value) => HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * (value - levels[0]) / (levels.at(-1) - levels[0]);
  const path = (points) => `M${points.map((point) => point.map((n) => n.toFixed(1))).join("L")}`;
  // An open end of an interval runs to the edge.
  const band = (run) => path([
    ...run.map((line) => [x(line), y(line.high ?? levels.at(-1))]),
    ...run.toReversed().map((line) => [x(line), y(line.low ?? levels[0])]),
  ]);

  let labelled = -Infinity;
  const axis = lines.filter((line) => x(line) - labelled > 96 && (labelled = x(line)));
  const clock = last - first >= 86_400_000 ? [5, 16] : lines.some(({ window }) => window.start % 60_000) ? [11] : [11, 16];

  return h("svg.chart", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": `${title} over time. The table below has the figures.` },
    levels.map((level) => [
      h("line", { x1: LEFT, x2: width - RIGHT, y1: y(level), y2: y(level) }),
      h("text", { x: LEFT - 8, y: y(level) + 4, "text-anchor": "end" }, spell === figure ? brief(level) : spell(level)),
    ]),
    axis.map((line) => h("text", { x: x(line), y: HEIGHT - 8, "text-anchor": "middle" }, time(line.window.start).slice(...clock))),
    runs(lines).map((run) => [
      h("path.band", { d: `${band(run)}Z` }),
      h("path.curve", { d: path(run.map((line) => [x(line), y(line.estimate)])) }),
      run.map((line) => h("circle", { cx: x(line), cy: y(line.estimate), r: lines.length > 80 ? 2 : 3.5, onclick: () => open(line) },
        h("title", null, `${windowLabel(line.window)}: ${spell(line.estimate)} (${range(line, spell)})`))),
    ]));
}

const open = ({ window }) => go(changed({ tab: "records", window: window.start }));

/** The line breaks where a window is missing or has no estimate. */
function runs(lines) {
  const found = [];
  for (const line of lines.filter(({ estimate }) => estimate !== null)) {
    if (found.at(-1)?.at(-1).window.end >= line.window.start) found.at(-1).push(line);
    else found.push([line]);
  }
  return found;
}

function ticks(low, high) {
  const span = high - low || 1;
  const power = 10 ** Math.floor(Math.log10(span / 5));
  const step = [1, 2, 5, 10].map((m) => m * power).find((size) => span / size <= 5) ?? span;
  const [from, to] = [Math.floor(low / step), Math.ceil((low + span) / step)];
  return Array.from({ length: Math.min(8, to - from + 1) }, (_, i) => (from + i) * step);
}

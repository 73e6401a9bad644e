// Draws the figures that the page's JSON describes. All text in it is already escaped for Plotly.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const CONFIG = {responsive: true, displaylogo: false, modeBarButtonsToRemove: ["lasso2d", "select2d", "sendChartToCloud"]};

// A design's values, from the table that all figures share.
function describe(row) {
  return data.hover.map(index => {
    const column = data.columns[index], value = column.values[row];
    return `${column.name}: ${value === null ? "none" : column.labels ? column.labels[value] : value}`;
  }).join("<br>");
}

// A trace with `rows` shows designs. In place of its x or y it may name a column of the table.
function filled(trace) {
  if (trace.state) {
    const states = data.columns[data.stateColumn];
    trace = {...trace, rows: states.values.flatMap((state, row) => states.labels[state] === trace.state ? [row] : [])};
  }
  if (!trace.rows) return trace;
  const along = side => {
    if (Array.isArray(side)) return side;
    return trace.rows.map(row => side.column === undefined ? side.constant : data.columns[side.column].values[row]);
  };
  const hovertext = trace.rows.map(row => row === null ? "" : describe(row));
  return {...trace, x: along(trace.x), y: along(trace.y), hovertext, hoverinfo: "text"};
}

function draw(figure, {traces, layout}) {
  Plotly.react(figure.querySelector(".plot"), traces.map(filled), structuredClone(layout), CONFIG);
}

// The model over two parameters, as rows of [objective, constraint, ...]. Beyond the pairs that were computed, the
// two parameters' separate effects are added.
function plane(across, up) {
  const {planes, axes, centre} = data.contours, direct = planes[`${across},${up}`], turned = planes[`${up},${across}`];
  return axes[up].line.map((vertical, i) => axes[across].line.map((horizontal, j) =>
    direct ? direct[i][j] : turned ? turned[j][i] : centre.map((c, k) => horizontal[k] + vertical[k] - c)));
}

function contours(across, up) {
  const {axes, planes, surface, boundary, designs, result, layout} = data.contours;
  const grid = plane(across, up), [x, y] = [axes[across], axes[up]], place = {x: x.values, y: y.values};
  const type = x.discrete || y.discrete ? "heatmap" : "contour";
  // The worst quarter shares one colour, which leaves the others for the ground near the optimum.
  const z = grid.map(row => row.map(point => point[0])), sorted = z.flat().sort((a, b) => a - b);
  const [zmin, zmax] = (surface.reversescale ? [0.25, 1] : [0, 0.75]).map(q => sorted[Math.round(q * (sorted.length - 1))]);
  const traces = [{...surface, ...place, type, z, ...(zmin < zmax && type === "contour" ? {zmin, zmax} : {})}];
  const excess = grid.map(row => row.map(point => Math.max(...point.slice(1))));
  if (excess.flat().some(value => value > 0)) traces.push({...boundary, ...place, z: excess});
  traces.push(...designs.map(trace => ({...trace, x: {column: x.column}, y: {column: y.column}})));
  traces.push({...result, x: [x.best], y: [y.best]});
  document.getElementById("added").hidden = `${across},${up}` in planes || `${up},${across}` in planes;
  return {traces, layout: {...layout, xaxis: x.axis, yaxis: y.axis}};
}

for (const figure of document.querySelectorAll("figure")) {
  const menus = [...figure.querySelectorAll("select")], chosen = () => menus.map(menu => menu.selectedIndex);
  const show = () => draw(figure, figure.id === "contours"
    ? contours(...chosen()) : data.figures[figure.dataset.figure][chosen()[0] ?? 0]);
  for (const menu of menus) {
    menu.addEventListener("change", () => {
      const twin = menus.find(other => other !== menu && other.selectedIndex === menu.selectedIndex);
      if (twin) twin.selectedIndex = menu.selectedIndex ? 0 : 1;
      show();
    });
  }
  setTimeout(show);  // the text is on the screen before the first plot is drawn
}

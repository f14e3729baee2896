// Shows a chart's values under the pointer or the finger.

// In hundredths of the plot's width.
const NEAR = 0.6;

const rule = Object.assign(document.createElement("div"), { id: "readout", hidden: true });
const label = rule.appendChild(document.createElement("div"));
document.body.append(rule);

function nearest(points, x) {
  return points.reduce((best, point) => (Math.abs(point[0] - x) < Math.abs(best[0] - x) ? point : best), [Infinity]);
}

function show(event) {
  const plot = event.target.closest(".plot");
  rule.hidden = !plot;
  if (!plot) return;
  const box = plot.getBoundingClientRect();
  const lines = [...plot.closest(".chart").querySelectorAll("[data-points]")].map(({ dataset }) => ({
    name: dataset.label,
    points: JSON.parse(dataset.points),
  }));
  const [x, when] = nearest(lines.flatMap((line) => line.points), (100 * (event.clientX - box.left)) / box.width);
  rule.hidden = !when;
  const values = lines.flatMap(({ name, points }) => {
    const [place, , value] = nearest(points, x);
    return Math.abs(place - x) < NEAR ? [`${name}: ${value} ${plot.dataset.unit}`] : [];
  });
  label.textContent = [when, ...values].join("\n");
  const left = box.left + (box.width * x) / 100;
  Object.assign(rule.style, { left: `${left + scrollX}px`, top: `${box.top + scrollY}px`, height: `${box.height}px` });
  const fits = left + label.offsetWidth + 8 < box.right;
  label.style.left = `${fits ? 8 : Math.max(-label.offsetWidth - 8, 4 - left)}px`;
}

document.addEventListener("pointermove", show);
document.addEventListener("pointerdown", show);

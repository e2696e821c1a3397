// Plane geometry, in the plan's metres.
const ROUND_M = 0.05;

const plus = (a, b) => [a[0] + b[0], a[1] + b[1]];
const minus = (a, b) => [a[0] - b[0], a[1] - b[1]];
const times = (a, factor) => [a[0] * factor, a[1] * factor];
const distance = (a, b) => Math.hypot(...minus(a, b));
const halfway = (a, b) => times(plus(a, b), 0.5);
const toMillimetres = (point) => point.map((metres) => Number(metres.toFixed(3)));
const areSame = (a, b) => distance(a, b) < 0.005;
const edgesOf = (corners) => corners.map((corner, i) => [corner, corners[(i + 1) % corners.length]]);
const boxCorners = ([x0, y0, x1, y1]) => [[x0, y0], [x1, y0], [x1, y1], [x0, y1]];
const cornersOf = (area) => area.polygon ?? boxCorners(area.rectangle);

// Of these things, the one nearest to the point, if it is within reach.
function nearest(things, point, reach = Infinity, placeOf = (thing) => thing) {
  let best;
  for (const thing of things) {
    const apart = distance(placeOf(thing), point);
    if (apart >= reach) continue;
    best = thing;
    reach = apart;
  }
  return best;
}

function ontoEdge([from, to], point) {
  const along = minus(to, from), off = minus(point, from);
  const share = (off[0] * along[0] + off[1] * along[1]) / (along[0] ** 2 + along[1] ** 2) || 0;
  return plus(from, times(along, Math.min(Math.max(share, 0), 1)));
}

const ontoOutline = (corners, point) => nearest(edgesOf(corners).map((edge) => ontoEdge(edge, point)), point);

const isOnEdge = (edge, point) => areSame(ontoEdge(edge, point), point);
const isOnOutline = (corners, point) => edgesOf(corners).some((edge) => isOnEdge(edge, point));

// The same outline, with a corner at each of these points that lies on it.
function withCorners(corners, points) {
  const all = edgesOf(corners).flatMap((edge) => {
    const between = points.filter((point) => isOnEdge(edge, point) && !areSame(point, edge[1]));
    return [edge[0], ...between.sort((a, b) => distance(edge[0], a) - distance(edge[0], b))];
  });
  return all.filter((corner, i) => !i || !areSame(corner, all[i - 1]));
}

function isInside(corners, [x, y]) {
  const crossed = edgesOf(corners).filter(([a, b]) => a[1] > y !== b[1] > y && x < a[0] + ((y - a[1]) * (b[0] - a[0])) / (b[1] - a[1]));
  return crossed.length % 2 === 1;
}

// Midway across the widest stretch of the line halfway up, which is inside an L too.
function middleOf(corners) {
  const ys = corners.map(([, y]) => y), y = (Math.min(...ys) + Math.max(...ys)) / 2;
  const crossing = edgesOf(corners).filter(([a, b]) => a[1] > y !== b[1] > y);
  const xs = crossing.map(([a, b]) => a[0] + ((y - a[1]) * (b[0] - a[0])) / (b[1] - a[1])).sort((a, b) => a - b);
  const stretches = xs.flatMap((x, i) => (i % 2 ? [[xs[i - 1], x]] : [])).sort((a, b) => b[1] - b[0] - (a[1] - a[0]));
  return stretches.length ? [(stretches[0][0] + stretches[0][1]) / 2, y] : corners[0];
}

// To a corner; or else in line with corners, and onto an edge.
function snapped(point, corners, edges, reach) {
  const corner = nearest(corners, point, reach);
  if (corner) return [...corner];
  const inLine = point.map((metres, axis) => {
    const level = nearest(corners, [metres, 0], reach, (other) => [other[axis], 0]);
    return level ? level[axis] : Math.round(metres / ROUND_M) * ROUND_M;
  });
  return toMillimetres(nearest(edges.map((edge) => ontoEdge(edge, inLine)), inLine, reach) ?? inLine);
}

// Moves each point of an entry of any list.
function moveEntry(entry, move) {
  const moved = (point) => toMillimetres(move(point));
  for (const key of ["polygon", "points", "doors"]) entry[key] &&= entry[key].map(moved);
  entry.holes &&= entry.holes.map((hole) => hole.map(moved));
  entry.rectangle &&= [...moved(entry.rectangle.slice(0, 2)), ...moved(entry.rectangle.slice(2))];
  if ("x" in entry) [entry.x, entry.y] = moved([entry.x, entry.y]);
  if (!entry.anchors) return;
  for (const anchor of entry.anchors) anchor.at = moved(anchor.at);
  const [origin, right, down] = [[0, 0], [1, 0], [0, 1]].map((pixel) => move(pixelAt(entry, pixel)));
  entry._to_metres = [0, 1].map((axis) => [right[axis] - origin[axis], down[axis] - origin[axis], origin[axis]]);
}

const pixelAt = (picture, [column, row]) => picture._to_metres.map(([a, b, c]) => a * column + b * row + c);

function pictureCorners(picture) {
  const { width, height } = images.get(picture.file);
  return boxCorners([0, 0, width, height]).map((pixel) => pixelAt(picture, pixel));
}

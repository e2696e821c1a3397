// Labels that overprint nothing: each takes the first free one of its places, or is hidden.
const DOT_PIXELS = 3, MARK_PIXELS = 10, LINE_PIXELS = 15;
const ROOM_SHIFTS = Array.from({ length: 39 }, (_, i) => [0, i <= 24 ? i : 24 - i]);

const around = (x, y, across = DOT_PIXELS, down = DOT_PIXELS) => ({ left: x - across, right: x + across, top: y - down, bottom: y + down });
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const shifted = (box, [x, y]) => ({ left: box.left + x, right: box.right + x, top: box.top + y, bottom: box.bottom + y });

// Those of the shifts that leave a label within an outline. Elsewhere it would speak for the room next door.
function within(outline, box, shifts) {
  const toWorld = outline.getScreenCTM().inverse(), { left, top, width, height } = box;
  const holds = (x, y) => outline.isPointInFill(new DOMPoint(x, y).matrixTransform(toWorld));
  return shifts.filter(([right, down]) =>
    [0.2, 0.8].every((across) => [0.3, 0.7].every((share) => holds(left + right + across * width, top + down + share * height))));
}

// Under it, over it, to either side, and then a line or two further off.
function besideItsMark({ width, height }) {
  const x = width / 2 + MARK_PIXELS, y = height / 2 + MARK_PIXELS;
  return [0, 1, 2].flatMap((lines) => {
    const far = lines * LINE_PIXELS;
    return [[0, y + far], [0, -y - far], [x, far], [-x, far], [x, -far], [-x, -far]];
  });
}

// `labels` are pairs of a text and what gives its shifts. All are measured before any is moved, for speed.
function placeLabels(obstacles, labels) {
  const map = byId("map").getBoundingClientRect(), taken = [...obstacles];
  for (const [text] of labels) text.style.translate = "";
  const boxes = labels.map(([text]) => text.getBoundingClientRect());
  labels.forEach(([text, shiftsOf], i) => {
    const box = boxes[i];
    if (!box.width) return;
    const reach = around(box.left + box.width / 2, box.top + box.height / 2, box.width + 50, box.height + 50);
    const near = taken.filter((other) => overlap(reach, other));
    const isFree = (moved) => map.left <= moved.left && moved.right <= map.right && !near.some((other) => overlap(moved, other));
    const shift = shiftsOf(box).find((each) => isFree(shifted(box, each)));
    text.classList.toggle("in-the-way", !shift);
    if (!shift) return;
    text.style.translate = `${shift[0]}px ${shift[1]}px`;
    taken.push(shifted(box, shift));
  });
}

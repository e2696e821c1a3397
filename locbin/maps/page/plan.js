// One floor of the site, as the map and a report both draw it.
function groundOf(floor) {
  const pictures = floor.pictures.map((picture) => svg("image", picture));
  return pictures.length ? pictures : [svg("path", { d: floor.ground })];
}

const buildingOf = (floor) => [
  ...floor.rooms.map((room) => svg("path", { d: room.d })),
  ...floor.noGo.map((d) => svg("path", { d, class: "no-go" })),
  ...floor.walls.map((wall) => svg("path", { d: wall.d, class: "wall", "stroke-width": 1.3 * wall.width })),
];

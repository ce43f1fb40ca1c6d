// The geostationary projection, between degrees and a grid's [column, row].

const RADIAN = Math.PI / 180;

function shape(grid) {
  return { distance: 1 + grid.height / grid.equatorial_radius, polar: grid.polar_radius / grid.equatorial_radius };
}

export function toPixel(grid, lat, lon) {
  const { distance, polar } = shape(grid);
  const centric = Math.atan(polar ** 2 * Math.tan(lat * RADIAN)), east = (lon - grid.longitude) * RADIAN;
  const radius = polar / Math.hypot(polar * Math.cos(centric), Math.sin(centric));
  const depth = distance - radius * Math.cos(centric) * Math.cos(east);
  const y = radius * Math.cos(centric) * Math.sin(east), z = radius * Math.sin(centric);
  const angles = grid.sweep === "x" ? [y / Math.hypot(z, depth), z / depth] : [y / depth, z / Math.hypot(y, depth)];
  const [across, up] = angles.map((slope) => grid.height * Math.atan(slope));
  return [(across - grid.west) / grid.step, (grid.north - up) / grid.step];
}

/** [latitude, longitude], or null in space. */
export function toDegrees(grid, column, row) {
  const { distance, polar } = shape(grid);
  let y = Math.tan((grid.west + column * grid.step) / grid.height), z = Math.tan((grid.north - row * grid.step) / grid.height);
  if (grid.sweep === "x") y *= Math.hypot(1, z);
  else z *= Math.hypot(1, y);
  const square = 1 + y ** 2 + (z / polar) ** 2, root = distance ** 2 - square * (distance ** 2 - 1);
  if (root < 0) return null;
  const reach = (distance - Math.sqrt(root)) / square, x = distance - reach;
  const lon = Math.atan2(reach * y, x) / RADIAN + grid.longitude;
  return [Math.atan((reach * z) / Math.hypot(x, reach * y) / polar ** 2) / RADIAN, ((lon + 540) % 360) - 180];
}

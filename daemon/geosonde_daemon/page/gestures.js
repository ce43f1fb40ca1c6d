// Mouse, wheel and touch on the map: a click picks, a drag pans or draws a line, two fingers zoom.

export function watchGestures(canvas, { move, pick, drawLine, isCutting }) {
  const fingers = new Map(), at = (event) => [event.offsetX, event.offsetY];
  const apart = ([a, b]) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  let start, dragged, cutting;

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, at(event));
    [start, dragged, cutting] = [at(event), fingers.size > 1, fingers.size === 1 && (event.shiftKey || isCutting())];
  });
  canvas.addEventListener("pointermove", (event) => {
    const last = fingers.get(event.pointerId), now = at(event);
    if (!last || !(dragged ||= apart([start, now]) > 5)) return;
    const before = [...fingers.values()];
    fingers.set(event.pointerId, now);
    const pinch = fingers.size === 2 ? apart([...fingers.values()]) / apart(before) : 1;
    if (cutting) drawLine(start, now, false);
    else move((now[0] - last[0]) / fingers.size, (now[1] - last[1]) / fingers.size, pinch || 1, now);
  });
  canvas.addEventListener("pointerup", (event) => {
    if (!fingers.delete(event.pointerId)) return;
    if (!dragged) pick(at(event));
    else if (cutting) drawLine(start, at(event), true);
  });
  canvas.addEventListener("pointercancel", (event) => fingers.delete(event.pointerId));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    move(0, 0, Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), at(event));
  }, { passive: false });
}

const pictures = [...document.getElementById("film").children];
const [button, slider, caption] = document.getElementById("controls").children;
let playing;
function show(number) {
  pictures.forEach((picture, k) => (picture.style.display = k === number ? "block" : "none"));
  slider.value = number;
  caption.textContent = pictures[number].alt;
}
function play(on) {
  playing = on;
  button.textContent = on ? "Pause" : "Play";
}
button.onclick = () => play(!playing);
slider.oninput = () => { play(false); show(+slider.value); };
setInterval(() => playing && show((+slider.value + 1) % pictures.length),
            Math.min(400, 2000 / pictures.length));
play(!matchMedia("(prefers-reduced-motion: reduce)").matches);
show(0);

// The page's parts are set up first, and then shown what the address names.

async function start() {
  DATA.matrix &&= await unpacked(DATA.matrix);
  DATA.experiments &&= await unpacked(DATA.experiments);
  window.explorer = DATA.explorer && (await loadExplorer(DATA.explorer));
  window.heatMap = DATA.matrix && new Matrix();
  const parts = [explorer, heatMap].filter(Boolean);
  picker.listeners = parts.map((part) => (choices) => part.adopt(choices));
  address.parts = [picker, ...parts];
  address.listen();
  await address.follow(location.hash);
}

start();

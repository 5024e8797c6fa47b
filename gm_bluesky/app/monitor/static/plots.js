// Each plot is made once in its element, and returns the function that gives it new numbers.

const BLUE = "#0072b2", ORANGE = "#e69f00", GREY = "#dddddd";
const LEAST_PERCENT = 0.001; // the foot of the ports' axis: 50 dB below all the light
const field = (name) => ({ field: name });
const filled = (values) => values.map((value) => value ?? NaN);
const fromOne = (values) => values.map((_, index) => index + 1);

function chart(element, views, columns, options, draw) {
  const data = Object.fromEntries(columns.map((name) => [name, []]));
  const source = new Bokeh.ColumnDataSource({ data });
  const figure = Bokeh.Plotting.figure({
    height: 220, sizing_mode: "stretch_width", tools: [], toolbar_location: null, ...options,
  });
  for (const axis of [...figure.xaxes, ...figure.yaxes]) axis.axis_label_text_font_style = "normal";
  draw(figure, source);
  views.push(Bokeh.Plotting.show(figure, element));
  return [figure, source];
}

// Bokeh would take a label with dollar signs for TeX.
function label(axis, text) {
  if (axis.axis_label?.text !== text) axis.axis_label = new Bokeh.PlainText({ text });
}

function numbered(figure) {
  figure.xaxes[0].ticker.setv({ min_interval: 1, num_minor_ticks: 0, desired_num_ticks: 4 });
}

// Two or more whole decades, which keep an axis still and its ticks round.
function toDecades(range, values) {
  const logs = values.filter((value) => value > 0).map(Math.log10);
  if (!logs.length) return;
  const top = Math.ceil(Math.max(...logs));
  const bottom = Math.min(Math.floor(Math.min(...logs)), top - 2);
  range.setv({ start: 10 ** bottom / 1.1, end: 10 ** top * 1.1 });
}

export function ports(element, views) {
  const options = {
    x_axis_label: "Port", y_axis_label: "Power fraction (%)",
    y_axis_type: "log", y_range: [LEAST_PERCENT, 150],
  };
  const [, source] = chart(element, views, ["x", "top"], options, (figure, source) => {
    figure.vbar({ x: field("x"), top: field("top"), bottom: LEAST_PERCENT, width: 0.7, color: BLUE, source });
    figure.yaxes[0].formatter = new Bokeh.PrintfTickFormatter({ format: "%g" });
    numbered(figure);
  });
  return ({ percent }) => {
    source.data = { x: fromOne(percent), top: percent.map((p) => Math.max(p, LEAST_PERCENT)) };
  };
}

export function shifters(element, views) {
  const columns = ["x", "low", "high", "drive", "size"];
  const [figure, source] = chart(element, views, columns, { x_axis_label: "Phase shifter" }, (figure, source) => {
    figure.vbar({ x: field("x"), bottom: field("low"), top: field("high"), width: 0.7, color: GREY, source });
    figure.scatter({ x: field("x"), y: field("drive"), size: field("size"), color: BLUE, line_color: null, source });
    numbered(figure);
  });
  return ({ low, high, drive, unit }) => {
    label(figure.yaxes[0], `Drive (${unit})`);
    const size = drive.map(() => (drive.length > 64 ? 2 : 7));
    source.data = { x: fromOne(drive), low: filled(low), high: filled(high), drive: filled(drive), size };
  };
}

export function trace(element, views) {
  const [figure, source] = chart(element, views, ["x", "mean", "lowest"], {}, (figure, source) => {
    figure.line({ x: field("x"), y: field("lowest"), line_color: ORANGE, source });
    figure.line({ x: field("x"), y: field("mean"), line_color: BLUE, line_width: 1.5, source });
    figure.xaxes[0].ticker.desired_num_ticks = 4;
  });
  return ({ time, mean, lowest, label: name }) => {
    const last = time.at(-1);
    const [seconds, unit] = last > 7200 ? [3600, "h"] : last > 300 ? [60, "min"] : [1, "s"];
    label(figure.xaxes[0], `Time in the run (${unit})`);
    label(figure.yaxes[0], name);
    source.data = { x: time.map((t) => t / seconds), mean: filled(mean), lowest: filled(lowest) };
  };
}

export function spectrum(element, views) {
  const options = {
    x_axis_label: "Frequency (Hz)", y_axis_label: "Density (rad/√Hz)", x_axis_type: "log", y_axis_type: "log",
    x_range: [0.1, 10], y_range: [0.001, 0.1],
  };
  const [figure, source] = chart(element, views, ["x", "y"], options, (figure, source) => {
    figure.line({ x: field("x"), y: field("y"), line_color: BLUE, line_width: 1.5, source });
    for (const axis of [...figure.xaxes, ...figure.yaxes]) {
      axis.formatter = new Bokeh.PrintfTickFormatter({ format: "%g" });
      axis.ticker.desired_num_ticks = 4;
    }
  });
  return ({ hertz = [], density = [], note }) => {
    element.nextElementSibling.textContent = note;
    source.data = { x: hertz, y: density.map((value) => value || NaN) };
    toDecades(figure.x_range, hertz);
    toDecades(figure.y_range, density);
  };
}

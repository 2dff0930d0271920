//! Line charts as inline SVG.

use std::ops::Range;

const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 220.0;
const LEFT: f64 = 60.0;
const COLOURS: [&str; 6] = ["#8a8f98", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"];

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// Means of a quantity in equal parts of a span.
#[derive(Clone)]
pub struct Curve {
    span: Range<i64>,
    /// The seconds seen in each part, and the value's integral over them.
    parts: Vec<(f64, f64)>,
}

impl Curve {
    pub fn new(span: Range<i64>, parts: usize) -> Self {
        Self { span, parts: vec![(0.0, 0.0); parts] }
    }

    pub fn add(&mut self, start: i64, end: i64, value: f64) {
        let part_s = (self.span.end - self.span.start) as f64 / self.parts.len() as f64;
        let (from, to) =
            ((start - self.span.start) as f64 / part_s, (end - self.span.start) as f64 / part_s);
        for index in from as usize..(to.ceil() as usize).min(self.parts.len()) {
            let seen_s = (to.min(index as f64 + 1.0) - from.max(index as f64)) * part_s;
            let (all_s, integral) = &mut self.parts[index];
            (*all_s, *integral) = (*all_s + seen_s, *integral + value * seen_s);
        }
    }

    fn means(&self) -> impl Iterator<Item = Option<f64>> {
        self.parts.iter().map(|(seen_s, integral)| (*seen_s > 0.0).then(|| integral / seen_s))
    }
}

/// A curve, with its name and its place in the order of colours.
pub type Line<'a> = (usize, &'a str, &'a Curve);

/// `labels` are spread evenly along the bottom.
pub fn figure(title: &str, lines: &[Line], labels: &[String]) -> String {
    let values = || lines.iter().flat_map(|(_, _, curve)| curve.means()).flatten();
    let (low, high) = (values().fold(0.0, f64::min), values().fold(0.0, f64::max));
    let tick = round_step((high - low).max(1e-3) / 4.0);
    let (first, last) = ((low / tick).floor() as i64, (high / tick).ceil().max(1.0) as i64);
    let y =
        |value: f64| 10.0 + (HEIGHT - 35.0) * (last as f64 - value / tick) / (last - first) as f64;
    let x = |share: f64| LEFT + (WIDTH - LEFT - 45.0) * share;

    let (mut svg, mut legend) = (String::new(), String::new());
    let decimals = (-tick.log10().floor()).max(0.0) as usize;
    for value in (first..=last).map(|index| index as f64 * tick) {
        let (at, left, right) = (y(value), LEFT - 6.0, x(1.0));
        svg += &format!(
            r#"<path class="rule" d="M{LEFT} {at:.1}H{right}"/><text x="{left}" y="{at:.1}" dy="4" text-anchor="end">{value:.decimals$}</text>"#
        );
    }
    for (index, label) in labels.iter().enumerate() {
        let (at, bottom) = (x(index as f64 / (labels.len() - 1) as f64), HEIGHT - 5.0);
        svg += &format!(
            r#"<text x="{at:.1}" y="{bottom}" text-anchor="middle">{}</text>"#,
            escape(label)
        );
    }
    for (index, name, curve) in lines {
        let (colour, mut path, mut pen) = (COLOURS[index % COLOURS.len()], String::new(), 'M');
        for (part, mean) in curve.means().enumerate() {
            let at = x((part as f64 + 0.5) / curve.parts.len() as f64);
            path.extend(mean.map(|mean| format!("{pen}{at:.1} {:.1}", y(mean))));
            pen = if mean.is_some() { 'L' } else { 'M' };
        }
        svg += &format!(r#"<path stroke="{colour}" d="{path}"/>"#);
        legend += &format!(r#"<span><b style="color:{colour}">━</b> {}</span>"#, escape(name));
    }
    let title = escape(title);
    format!(
        r#"<figure><figcaption><h3>{title}</h3>{legend}</figcaption><svg role="img" aria-label="{title}" viewBox="0 0 {WIDTH} {HEIGHT}">{svg}</svg></figure>"#
    )
}

/// The next of 1, 2 or 5 times a power of ten.
fn round_step(rough: f64) -> f64 {
    let decade = 10_f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade >= rough).unwrap_or(10.0) * decade
}

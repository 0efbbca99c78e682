//! Draws results as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL_WIDTH: u32 = 560;
const PANEL_HEIGHT: u32 = 400;
/// These are Okabe and Ito's colours, which people with colour blindness can tell apart, and two more.
const COLOURS: [(u8, u8, u8); 9] = [
    (0, 0, 0),
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (120, 120, 120),
    (110, 60, 160),
];
/// A longer series is a line without marks.
const MAX_MARKED: usize = 12;

pub struct Panel {
    title: String,
    x_label: &'static str,
    y_label: &'static str,
    has_log_x: bool,
    series: Vec<(String, Vec<(f64, f64)>)>,
}

type Drawn<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

impl Panel {
    pub fn new(title: &str, x: &'static str, y: &'static str) -> Self {
        Self { title: title.into(), x_label: x, y_label: y, has_log_x: false, series: Vec::new() }
    }

    pub fn with_log_x(self) -> Self {
        Self { has_log_x: true, ..self }
    }

    pub fn add(&mut self, series: &str, x: f64, y: f64) {
        let x = if self.has_log_x { x.max(1e-6).log10() } else { x };
        let point = (x, y);
        match self.series.iter_mut().find(|(name, _)| name == series) {
            Some((_, points)) => points.push(point),
            None => self.series.push((series.into(), vec![point])),
        }
    }

    /// Returns the range of one axis, with a margin around the points.
    fn range(&self, coordinate: fn(&(f64, f64)) -> f64) -> Range<f64> {
        let values = self.series.iter().flat_map(|(_, points)| points).map(coordinate);
        let low = values.clone().fold(f64::MAX, f64::min);
        let high = values.fold(f64::MIN, f64::max);
        let margin = ((high - low) / 20.0).max(1e-5);
        low - margin..high + margin
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>) -> Drawn<()> {
        let legend_pixels = 15 * self.series.len().div_ceil(2) as u32 + 8;
        let (above, below) = area.split_vertically(PANEL_HEIGHT - legend_pixels);
        let mut chart = ChartBuilder::on(&above)
            .caption(&self.title, ("sans-serif", 18))
            .margin(10)
            .x_label_area_size(38)
            .y_label_area_size(66)
            .build_cartesian_2d(self.range(|&(x, _)| x), self.range(|&(_, y)| y))?;
        let label =
            |value: f64, digits: usize| format!("{value:.digits$e}").parse::<f64>().unwrap_or(value).to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 14))
            .x_labels(7)
            .x_label_formatter(&|&x| if self.has_log_x { label(10f64.powf(x), 1) } else { label(x, 4) })
            .y_label_formatter(&|&y| label(y, 5))
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .draw()?;
        for (at, (name, points)) in self.series.iter().enumerate() {
            let (red, green, blue) = COLOURS[at % COLOURS.len()];
            let colour = RGBColor(red, green, blue);
            chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
            if points.len() <= MAX_MARKED {
                let radius = if points.len() == 1 { 5 } else { 3 };
                chart.draw_series(points.iter().map(|&point| Circle::new(point, radius, colour.filled())))?;
            }
            // The legend has two columns.
            let x = 80 + 240 * (at as i32 % 2);
            let y = 8 + 15 * (at as i32 / 2);
            below.draw(&Circle::new((x, y), 4, colour.filled()))?;
            below.draw(&Text::new(name.as_str(), (x + 10, y - 5), ("sans-serif", 14)))?;
        }
        Ok(())
    }
}

pub fn svg(panels: &[Panel]) -> Drawn<String> {
    let mut text = String::new();
    {
        let size = (PANEL_WIDTH * panels.len() as u32, PANEL_HEIGHT);
        let whole = SVGBackend::with_string(&mut text, size).into_drawing_area();
        whole.fill(&WHITE)?;
        for (panel, area) in panels.iter().zip(whole.split_evenly((1, panels.len()))) {
            panel.draw(&area)?;
        }
        whole.present()?;
    }
    Ok(text)
}

//! Charts for the examples: panels of lines over time, as SVG.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

pub(crate) const GREY: RGBColor = RGBColor(170, 170, 170);
pub(crate) const BLUE: RGBColor = RGBColor(0, 114, 178);

pub(crate) struct Panel {
    pub(crate) title: String,
    pub(crate) lines: Vec<Line>,
}

/// A value for each step of time.
pub(crate) struct Line {
    pub(crate) name: &'static str,
    pub(crate) colour: RGBColor,
    pub(crate) values: Vec<f64>,
}

/// Draws the panels in `columns`, on one scale up to `top`, with the legend in the first.
pub(crate) fn draw(
    file: &Path,
    panels: &[Panel],
    columns: usize,
    step_seconds: f64,
    (top, unit): (f64, &str),
) -> Result<(), Box<dyn Error>> {
    let rows = panels.len().div_ceil(columns);
    let page = SVGBackend::new(file, (960, 250 * rows as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for (index, (panel, area)) in panels.iter().zip(page.split_evenly((rows, columns))).enumerate()
    {
        let seconds = panel.lines[0].values.len() as f64 * step_seconds;
        let mut chart = ChartBuilder::on(&area)
            .caption(&panel.title, ("sans-serif", 17))
            .margin(10)
            .x_label_area_size(36)
            .y_label_area_size(54)
            .build_cartesian_2d(0.0..seconds, 0.0..top)?;
        let whole = |value: &f64| format!("{value:.0}");
        (chart.configure_mesh().disable_mesh().y_labels(6).label_style(("sans-serif", 14)))
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .x_desc("seconds")
            .y_desc(unit)
            .draw()?;
        for line in &panel.lines {
            let style = line.colour.stroke_width(2);
            let steps = line.values.iter().enumerate().flat_map(|(step, value)| {
                [step, step + 1].map(|edge| (edge as f64 * step_seconds, value.min(top)))
            });
            (chart.draw_series(LineSeries::new(steps, style))?.label(line.name))
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        if index == 0 {
            let mut legend = chart.configure_series_labels();
            legend
                .position(SeriesLabelPosition::UpperRight)
                .background_style(WHITE.mix(0.9))
                .label_font(("sans-serif", 14))
                .draw()?;
        }
    }
    Ok(page.present()?)
}

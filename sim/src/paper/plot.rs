//! The experiment's figure: each measure against the load, and against the hold-on time.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::{
    CURVES, Estimate, Experiment, FULL_LOAD, GRANULARITIES, HOLD_ONS, LOADS, Measure, Method, Point,
};

const MEASURES: [Measure; 3] = [Measure::Spare, Measure::Time, Measure::Recovered];
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 0, 0),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
];

/// A curve's name, and for each of its points the place across and the case that is measured there.
type Curve = (String, Vec<(f64, (Method, usize))>);
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

impl Experiment {
    /// The figure, as SVG. Bars are 95% confidence intervals.
    pub fn svg(&self) -> io::Result<String> {
        let by_load = CURVES.map(|method| {
            (method.to_string(), LOADS.map(|lsps| (lsps as f64, (method, lsps))).into())
        });
        let by_hold_on = GRANULARITIES.map(|granularity| {
            let at =
                |hold_on| (f64::from(hold_on), (Method::Pssrm { hold_on, granularity }, FULL_LOAD));
            (format!("PSSRM, granularity {granularity}"), HOLD_ONS.map(at).into())
        });
        let rows: [(_, &[Curve]); 2] =
            [("LSPs", &by_load), ("hold-on time, ms, with 100 LSPs", &by_hold_on)];
        let mut svg = String::new();
        let draw = |page: DrawingArea<SVGBackend<'_>, Shift>| -> Drawn {
            page.fill(&WHITE)?;
            for (row, (across, curves)) in page.split_evenly((2, 1)).iter().zip(rows) {
                let (key, panels) = row.split_vertically(30);
                for (index, ((name, _), colour)) in (0..).zip(curves.iter().zip(COLOURS)) {
                    let x = 60 + index * 180;
                    key.draw(&Rectangle::new([(x, 16), (x + 18, 20)], colour.filled()))?;
                    key.draw(&Text::new(name.as_str(), (x + 24, 12), ("sans-serif", 15)))?;
                }
                for (panel, measure) in panels.split_evenly((1, 3)).iter().zip(MEASURES) {
                    self.draw_panel(panel, across, measure, curves)?;
                }
            }
            page.present()
        };
        draw(SVGBackend::with_string(&mut svg, (960, 600)).into_drawing_area())
            .map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw_panel(
        &self,
        panel: &DrawingArea<SVGBackend<'_>, Shift>,
        across: &str,
        measure: Measure,
        curves: &[Curve],
    ) -> Drawn {
        let estimate = |&(x, case)| {
            Some((x, Estimate::of(Point::values(&self.points, case, measure).flatten())?))
        };
        let curves: Vec<Vec<_>> =
            curves.iter().map(|(_, cases)| cases.iter().filter_map(estimate).collect()).collect();
        let all = || curves.iter().flatten();
        let right = all().map(|(x, _)| *x).fold(1.0, f64::max);
        let top = all().map(|(_, y)| y.mean + y.margin).fold(1.0, f64::max);
        let mut chart = ChartBuilder::on(panel)
            .margin(8)
            .x_label_area_size(38)
            .y_label_area_size(48)
            .build_cartesian_2d(0.0..right * 1.08, 0.0..top * 1.05)?;
        let whole = |value: &f64| value.to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(6)
            .y_labels(6)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .label_style(("sans-serif", 14))
            .x_desc(across)
            .y_desc(measure.name())
            .draw()?;
        for (points, colour) in curves.iter().zip(COLOURS) {
            chart.draw_series(LineSeries::new(
                points.iter().map(|(x, y)| (*x, y.mean)),
                colour.stroke_width(2),
            ))?;
            chart.draw_series(points.iter().map(|&(x, Estimate { mean, margin })| {
                ErrorBar::new_vertical(x, mean - margin, mean, mean + margin, colour.filled(), 5)
            }))?;
        }
        Ok(())
    }
}

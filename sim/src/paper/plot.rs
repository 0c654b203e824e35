//! The experiment's figure: each measure against the hold-on time.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Estimate, Experiment, GRANULARITIES, HOLD_ONS, Measure, Method, Point};

const MEASURES: [Measure; 3] = [Measure::Spare, Measure::Time, Measure::Recovered];
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 0, 0),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
];

/// A curve's name, and the method at each hold-on time.
type Curve = (String, [Method; HOLD_ONS.len()]);
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

impl Experiment {
    /// The figure, as SVG. Bars are 95% confidence intervals.
    pub fn svg(&self) -> io::Result<String> {
        let flat = [Method::Protection, Method::Restoration];
        let mut curves: Vec<Curve> =
            flat.map(|method| (method.to_string(), HOLD_ONS.map(|_| method))).into();
        curves.extend(GRANULARITIES.map(|granularity| {
            let methods = HOLD_ONS.map(|hold_on| Method::Pssrm { hold_on, granularity });
            (format!("PSSRM, granularity {granularity}"), methods)
        }));
        let mut svg = String::new();
        let draw = |page: DrawingArea<SVGBackend<'_>, Shift>| -> Drawn {
            page.fill(&WHITE)?;
            let (key, panels) = page.split_vertically(30);
            for (index, ((name, _), colour)) in (0..).zip(curves.iter().zip(COLOURS)) {
                let x = 60 + index * 180;
                key.draw(&Rectangle::new([(x, 16), (x + 18, 20)], colour.filled()))?;
                key.draw(&Text::new(name.as_str(), (x + 24, 12), ("sans-serif", 15)))?;
            }
            for (panel, measure) in panels.split_evenly((1, 3)).iter().zip(MEASURES) {
                self.draw_panel(panel, measure, &curves)?;
            }
            page.present()
        };
        draw(SVGBackend::with_string(&mut svg, (960, 340)).into_drawing_area())
            .map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw_panel(
        &self,
        panel: &DrawingArea<SVGBackend<'_>, Shift>,
        measure: Measure,
        curves: &[Curve],
    ) -> Drawn {
        let points = |(index, (_, methods)): (u32, &Curve)| -> Vec<_> {
            // Each curve is moved a little sideways, so that the bars do not hide one another.
            let across =
                HOLD_ONS.map(|hold_on| f64::from(hold_on) + (f64::from(index) - 2.0) * 0.6);
            let up = methods
                .map(|method| Estimate::of(Point::values(&self.points, method, measure).flatten()));
            across.into_iter().zip(up).filter_map(|(x, y)| Some((x, y?))).collect()
        };
        let curves: Vec<_> = (0..).zip(curves).map(points).collect();
        let top = curves.iter().flatten().map(|(_, y)| y.mean + y.margin).fold(1.0, f64::max);
        let mut chart = ChartBuilder::on(panel)
            .margin(8)
            .x_label_area_size(38)
            .y_label_area_size(48)
            .build_cartesian_2d(26.0..54.0, 0.0..top * 1.05)?;
        let whole = |value: &f64| value.to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(4)
            .y_labels(6)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .label_style(("sans-serif", 14))
            .x_desc("hold-on time, ms")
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

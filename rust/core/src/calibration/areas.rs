//! Fits many areas at once, filling the lanes of each pass with whichever areas need it.

use faer::Mat;

use super::anchor::Anchor;
use super::descent::{Descent, Metric, Need, Precision};
use super::link::{Distance, PINNED};
use super::packs::{Pack, Quad, Rough, WIDTH};
use super::pass::{Batch, Route};
use super::problem::{Node, Problem, Stage};
use super::shared::Shared;
use crate::Result;

/// Areas that share passes. Enough to keep lanes full, and few enough to share out over threads.
pub const CHUNK: usize = 128;

/// Of those, the ones that search at a time, so that their memories stay in the cache.
const LIVE: usize = 32;
/// An anchor pays if a search has this many steps left.
const WORTH_AN_ANCHOR: u32 = 4;

struct Live<'n, 'a> {
    area: &'n mut Node,
    search: Descent<'a>,
    anchor: Option<Anchor>,
    /// Its pool, and the pass that it waits for.
    request: Option<(u32, Pass)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Curvature,
    Totals(Route),
    Anchor,
    NearAnchor,
    /// Totals and all else that is reported, in the hope that they are the last.
    Summary,
}

impl Pass {
    fn lanes(self) -> usize {
        match self {
            Self::Totals(Route::Rough) | Self::NearAnchor => Rough::LANES,
            _ => WIDTH,
        }
    }
}

impl<'a> Problem<'a> {
    /// Fits each area's own cells, with the coarser multipliers held at `above`.
    pub fn fit_areas(&self, areas: &mut [Node], above: &[f64], stage: &Stage) -> Result<()> {
        let mut areas: Vec<&mut Node> = areas.iter_mut().filter(|area| area.size > 0.0).collect();
        self.run_searches(&mut areas, above, stage)?;
        // Where tables cannot be met, zero cells may have to give way too.
        areas.retain(|area| {
            !stage.is_patient
                && !area.gave_up
                && area.multipliers.contains(&PINNED)
                && !self.own_error(area).1
        });
        areas.iter_mut().for_each(|area| self.widen(area, stage, stage));
        self.run_searches(&mut areas, above, stage)?;
        // The pins may have hidden enormous weights, and then a fresh start is quicker.
        areas.retain(|area| area.gave_up && area.totals[0] > 2.0 * area.size);
        for area in &mut areas {
            for (j, cell) in self.cells(area).enumerate() {
                area.multipliers[j] =
                    if self.is_zero_cell(area, j) { -stage.limits[cell] } else { 0.0 };
            }
        }
        self.run_searches(&mut areas, above, stage)
    }

    fn run_searches(&self, areas: &mut [&mut Node], above: &[f64], stage: &Stage) -> Result<()> {
        let (mut queue, mut live) = (areas.iter_mut(), Vec::with_capacity(LIVE));
        loop {
            for area in queue.by_ref().take(LIVE - live.len()) {
                let search = self.search(area, above, stage);
                let mut each = Box::new(Live { area, search, anchor: None, request: None });
                each.request = self.request(&each, above);
                live.push(each);
            }
            if live.is_empty() {
                return Ok(());
            }
            let requests = live.iter().enumerate();
            let mut waiting: Vec<_> =
                requests.filter_map(|(index, each)| Some((each.request?, index))).collect();
            waiting.sort_unstable();
            let lanes = |team: &[((u32, Pass), usize)]| team[0].0.1.lanes();
            let alike = waiting.chunk_by(|a, b| a.0 == b.0);
            let mut teams: Vec<_> = alike.flat_map(|alike| alike.chunks(lanes(alike))).collect();
            // A part-filled pass costs as much as a full one, so it waits while others can run.
            if teams.iter().any(|team| team.len() == lanes(team)) {
                teams.retain(|team| team.len() == lanes(team));
            } else if teams.iter().any(|team| team[0].0.1 != Pass::Curvature) {
                teams.retain(|team| team[0].0.1 != Pass::Curvature);
            }
            for team in teams {
                self.control.check()?;
                let is_member = |index: usize| team.iter().any(|member| member.1 == index);
                let members = live.iter_mut().enumerate().filter(|each| is_member(each.0));
                self.serve(team[0].0, members.map(|each| &mut **each.1).collect(), above);
            }
            for done in live.extract_if(.., |each| each.request.is_none()) {
                let Live { area, search, .. } = *done;
                area.gave_up = search.gave_up();
                (area.multipliers, area.totals) = search.finish();
            }
        }
    }

    /// The cheapest pass that meets a search's need.
    fn request(&self, live: &Live, above: &[f64]) -> Option<(u32, Pass)> {
        let Live { area, search, anchor, .. } = live;
        let (link, pool) = (&self.calibrator.link, self.pool(area));
        let pass = match search.need() {
            Need::Nothing => return None,
            Need::Curvature => Pass::Curvature,
            _ if anchor.is_some() && search.is_closing_in() => Pass::NearAnchor,
            _ => match Route::choose(link, pool, [search.point(), above], search.is_far()) {
                // Raking moves on from its last totals, to meet the size.
                route if route == Route::Rough || link.distance != Distance::Linear => {
                    Pass::Totals(route)
                }
                _ if self.reports && above.is_empty() && search.steps_left() == 1 => Pass::Summary,
                Route::Short
                    if pool.suits_single_precision
                        && search.is_closing_in()
                        && search.steps_left() >= WORTH_AN_ANCHOR =>
                {
                    Pass::Anchor
                }
                route => Pass::Totals(route),
            },
        };
        Some((self.targets.pool[area.unit], pass))
    }

    /// Makes one pass for a `team` of searches, which all made this request.
    fn serve(&self, (pool, pass): (u32, Pass), mut team: Vec<&mut Live>, above: &[f64]) {
        let (pool, link) = (&self.calibrator.pools[pool as usize], &self.calibrator.link);
        let scale = |each: &Live| self.targets.scale[each.area.unit];
        let points = team.iter().map(|each| (scale(each), each.search.point().iter().chain(above)));
        let owned = || {
            team.iter().map(|each| (scale(each), [each.search.point(), above].concat())).collect()
        };
        let (totals, precision): (Vec<Vec<f64>>, _) = match pass {
            Pass::Curvature => {
                let batch = Batch::new(self.calibrator.cells(), points);
                let damping =
                    Quad::from_fn(|lane| team.get(lane).map_or(0.0, |each| each.search.damping()));
                let hessians = pool.curvatures(link, &batch, damping, team.len());
                for (each, hessian) in team.iter_mut().zip(&hessians) {
                    each.search.tell_curvature(hessian);
                }
                (Vec::new(), Precision::Exact)
            }
            Pass::Totals(Route::Rough) => {
                (pool.totals(link, Route::Rough, points), Precision::Single)
            }
            Pass::Totals(route) => (pool.totals(link, route, points), Precision::Exact),
            Pass::Anchor => {
                let anchors = pool.anchors(link, owned());
                let totals = anchors.iter().map(|anchor| anchor.totals.clone()).collect();
                team.iter_mut().zip(anchors).for_each(|(each, anchor)| each.anchor = Some(anchor));
                (totals, Precision::Exact)
            }
            Pass::NearAnchor => {
                let near = team
                    .iter()
                    .filter_map(|each| Some((each.anchor.as_ref()?, each.search.point())));
                (pool.totals_near(&near.collect::<Vec<_>>()), Precision::Relative)
            }
            Pass::Summary => {
                let found = self.calibrator.summaries(pool, owned());
                let totals = found.iter().map(|summary| summary.totals.clone()).collect();
                team.iter_mut()
                    .zip(found)
                    .for_each(|(each, found)| each.area.summary = Some(found));
                (totals, Precision::Exact)
            }
        };
        for (each, totals) in team.iter_mut().zip(totals) {
            self.note_totals(each.area, &totals);
            each.search.tell_totals(totals, precision);
            if !matches!(pass, Pass::Anchor | Pass::NearAnchor) {
                each.anchor = None;
            }
        }
        for each in team {
            each.area.passes += 1;
            each.request = self.request(each, above);
        }
    }

    /// Calls `visit` with each area that is not empty and its Hessian over all cells.
    pub fn each_curvature(
        &self,
        areas: &mut [Node],
        above: &[f64],
        damping: f64,
        mut visit: impl FnMut(&mut Node, Mat<f64>),
    ) -> Result<()> {
        let mut areas: Vec<&mut Node> = areas.iter_mut().filter(|area| area.size > 0.0).collect();
        let pool_of = |area: &Node| self.targets.pool[area.unit];
        areas.sort_by_key(|area| pool_of(area));
        for alike in areas.chunk_by_mut(|a, b| pool_of(a) == pool_of(b)) {
            for pass in alike.chunks_mut(WIDTH) {
                self.control.check()?;
                let points = pass.iter().map(|area| {
                    (self.targets.scale[area.unit], area.multipliers.iter().chain(above))
                });
                let batch = Batch::new(self.calibrator.cells(), points);
                let (pool, link) = (self.pool(pass[0]), &self.calibrator.link);
                let curvatures = pool.curvatures(link, &batch, Quad::splat(damping), pass.len());
                for (area, curvature) in pass.iter_mut().zip(curvatures) {
                    visit(area, curvature);
                }
            }
        }
        Ok(())
    }

    /// The diagonal of `node`'s Hessian over `cells` at the design weights.
    pub fn stiffness(&self, node: &Node, cells: std::ops::Range<usize>) -> Vec<f64> {
        if node.level == 0 {
            let scale = self.targets.scale[node.unit] * self.calibrator.link.first_slope();
            return self.pool(node).design.squares[cells]
                .iter()
                .map(|square| square * scale)
                .collect();
        }
        let mut sum = vec![0.0; cells.len()];
        for child in &node.children {
            crate::dense::add_scaled(1.0, &self.stiffness(child, cells.clone()), &mut sum);
        }
        sum
    }

    fn search(&self, area: &mut Node, above: &[f64], stage: &Stage) -> Descent<'a> {
        let cells = self.cells(area);
        let aim = self.aim(area, above, stage, self.stiffness(area, cells.clone()));
        let pool = &self.calibrator.pools[self.targets.pool[area.unit] as usize];
        let scale = self.targets.scale[area.unit];
        let metric = match area.factor.take() {
            Some(factor) => Metric::Own(factor),
            None if stage.index > 0 && stage.is_patient => Metric::None,
            None => Metric::Shared(Shared::new(self.calibrator, pool, scale)),
        };
        let mut search = Descent::new(aim, area.multipliers.clone(), metric);
        // At the design weights the first totals need no pass, and a few pins change them little.
        let link = &self.calibrator.link;
        let point = || area.multipliers.iter().chain(above);
        if link.starts_free() && point().all(|&value| value == 0.0 || value == PINNED) {
            let totals: Vec<f64> = pool.starting_totals().iter().map(|sum| sum * scale).collect();
            if point().all(|&value| value == 0.0) {
                self.note_totals(area, &totals);
                search.tell_totals(totals, Precision::Exact);
                area.passes += 1;
            } else if link.distance == Distance::Linear && self.start.is_none() {
                search.tell_totals(totals, Precision::Guessed);
            }
        }
        search
    }
}

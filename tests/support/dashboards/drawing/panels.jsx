// Grafana publishes what its panels draw with, but not the plugins around that. These are their stand-ins.
import * as data from '@grafana/data';
import { sceneUtils } from '@grafana/scenes';
import { BigValue, Table, TimeSeries, useTheme2, VizRepeater } from '@grafana/ui';
import { useEffect, useMemo, useRef } from 'react';
import 'uplot/dist/uPlot.min.css';

/** For each panel's id, a function that says what it drew. */
export const drawn = new Map();

const STANDARD = ['unit', 'min', 'max', 'decimals', 'displayName', 'noValue', 'color', 'mappings', 'thresholds'];
const NUMBERS_ONLY = ['min', 'max', 'decimals'];
const CHART = {
  ...{ drawStyle: 'line', lineWidth: 1, fillOpacity: 0, showPoints: 'auto', pointSize: 5, barWidthFactor: 0.6 },
  ...{ lineStyle: undefined, fillBelowTo: undefined, barAlignment: 0, axisPlacement: 'auto' },
  ...{ spanNulls: false, insertNulls: false, hideFrom: undefined, thresholdsStyle: undefined },
};
const TABLE = { align: 'auto', width: undefined, minWidth: 150 };

function option(path, defaultValue) {
  const shouldApply = ({ type }) => !NUMBERS_ONLY.includes(path) || type === data.FieldType.number;
  return { id: path, path, name: path, process: data.identityOverrideProcessor, shouldApply, defaultValue };
}

function useReport(props, describe = () => ({})) {
  useEffect(() => void drawn.set(props.id, describe));
}

function NoData({ fieldConfig }) {
  const style = { display: 'grid', placeItems: 'center', height: '100%', opacity: 0.7 };
  return <div style={style}>{fieldConfig.defaults.noValue ?? 'No data'}</div>;
}

function marksOf({ annotations = [] }) {
  return annotations.flatMap((frame) => new data.DataFrameView(frame).map((row) => ({ ...row })));
}

function paintMarks({ ctx, bbox, valToPos }, marks, theme) {
  ctx.save();
  for (const { time, timeEnd, color } of marks) {
    const [left, right] = [time, timeEnd].map((moment) => valToPos(moment, 'x', true));
    ctx.fillStyle = ctx.strokeStyle = theme.visualization.getColorByName(color);
    ctx.setLineDash([5, 5]);
    ctx.globalAlpha = 1;
    ctx.strokeRect(left, bbox.top, right - left, bbox.height);
    ctx.globalAlpha = 0.1;
    ctx.fillRect(left, bbox.top, right - left, bbox.height);
  }
  ctx.restore();
}

/** What uPlot holds once it has drawn. */
function describePlot(plot, frame, frames) {
  const nameAt = (at) => {
    const { frameIndex, fieldIndex } = frame.fields[at].state.origin;
    return data.getFieldDisplayName(frames[frameIndex].fields[fieldIndex], frames[frameIndex], frames);
  };
  const lines = plot.series.slice(1).map((line, at) => [
    nameAt(at + 1),
    {
      color: line.stroke(plot, at + 1),
      width: line.width,
      points: plot.data[0].map((time, row) => [time, plot.data[at + 1][row]]).filter(([, y]) => y !== undefined),
    },
  ]);
  const bands = plot.bands.map(({ series }) => series.map(nameAt));
  const { width, height } = plot.ctx.canvas;
  const pixels = new Uint32Array(plot.ctx.getImageData(0, 0, width, height).data.buffer);
  const painted = pixels.filter(Boolean).length / pixels.length;
  return { lines: Object.fromEntries(lines), bands, painted, ticks: plot.axes[1]._values };
}

function Chart(props) {
  const { series } = props.data;
  const theme = useTheme2();
  const shown = useRef({});
  const marks = (shown.current.marks = marksOf(props.data));
  const frames = useMemo(() => series.filter(({ length }) => length), [series]);
  useReport(props, () => {
    const { plot, frame } = shown.current;
    return { marks, ...(frames.length ? describePlot(plot, frame, frames) : { lines: {} }) };
  });
  if (!frames.length) {
    return <NoData {...props} />;
  }
  return (
    <TimeSeries {...props} frames={frames} structureRev={props.data.structureRev} legend={props.options.legend}>
      {(config, frame) => {
        shown.current.frame = frame;
        if (shown.current.config !== config) {
          shown.current.config = config;
          config.addHook('draw', (plot) => paintMarks((shown.current.plot = plot), shown.current.marks, theme));
        }
      }}
    </TimeSeries>
  );
}

function Stat(props) {
  const { options, fieldConfig, replaceVariables, timeZone, width, height } = props;
  const theme = useTheme2();
  const values = data.getFieldDisplayValues({
    ...{ fieldConfig, replaceVariables, theme, timeZone },
    ...{ reduceOptions: options.reduceOptions, data: props.data.series },
  });
  useReport(props, () => ({
    figures: values.map(({ display }) => ({ text: data.formattedValueToString(display), color: display.color })),
  }));
  return (
    <VizRepeater
      {...{ width, height, source: props.data, renderCounter: props.renderCounter }}
      {...{ itemSpacing: 3, autoGrid: true, orientation: options.orientation }}
      getValues={() => values}
      getAlignmentFactors={data.getDisplayValueAlignmentFactors}
      renderValue={({ value, ...place }) => (
        <BigValue {...place} {...options} disableWideLayout={!options.wideLayout} value={value.display} theme={theme} />
      )}
    />
  );
}

function Grid(props) {
  const [frame] = props.data.series;
  const shown = (field, row) => data.formattedValueToString(field.display(field.values[row]));
  useReport(props, () => ({
    header: frame?.fields.map((field) => data.getFieldDisplayName(field, frame)),
    rows: Array.from({ length: frame?.length }, (_, row) => frame.fields.map((field) => shown(field, row))),
  }));
  if (!frame?.length) {
    return <NoData {...props} />;
  }
  return <Table data={frame} width={props.width} height={props.height} noHeader={props.options.showHeader === false} />;
}

function Text(props) {
  useReport(props);
  const html = data.textUtil.sanitizeTextPanelContent(props.replaceVariables(props.options.content));
  return <div style={{ height: '100%', overflow: 'auto' }} dangerouslySetInnerHTML={{ __html: html }} />;
}

export function registerPanels() {
  data.standardFieldConfigEditorRegistry.setInit(() => STANDARD.map((path) => option(path)));
  const transformers = new Set(Object.values(data.standardTransformers));
  data.standardTransformersRegistry.setInit(() => [...transformers].map((each) => ({ ...each, transformation: each })));
  const panels = { timeseries: [Chart, CHART], stat: [Stat, {}], table: [Grid, TABLE], text: [Text, {}] };
  for (const [pluginId, [component, custom]] of Object.entries(panels)) {
    const plugin = new data.PanelPlugin(component).setDataSupport({ annotations: true }).useFieldConfig({
      useCustomConfig: (builder) => Object.entries(custom).forEach((entry) => builder.addCustomEditor(option(...entry))),
    });
    sceneUtils.registerRuntimePanelPlugin({ pluginId, plugin });
  }
}

// Turns a dashboard's JSON into a scene, as Grafana does, and draws it.
import { createTheme, EventBusSrv, LoadingState, patchArrayVectorProrotypeMethods, ThemeContext } from '@grafana/data';
import { config, setAppEvents, setPluginImportUtils } from '@grafana/runtime';
import * as scenes from '@grafana/scenes';
import { GlobalStyles, PortalContainer } from '@grafana/ui';
import { createRoot } from 'react-dom/client';

import { connect, pending } from './datasource.js';
import { drawn, registerPanels } from './panels.jsx';

function variable(json) {
  const { name, label, hide, skipUrlSync, query, current = {} } = json;
  const common = { name, label, hide, skipUrlSync, value: current.value, text: current.text };
  if (json.type === 'datasource') {
    return new scenes.DataSourceVariable({ ...common, value: '', pluginId: query });
  }
  const { datasource, refresh, sort, includeAll, allValue, multi } = json;
  return new scenes.QueryVariable({
    ...{ ...common, value: current.value ?? '', text: current.text ?? '' },
    ...{ query, datasource, refresh, sort, includeAll, allValue },
    ...{ isMulti: multi, defaultToAll: includeAll },
  });
}

function gridItem(json) {
  const { x, y, w: width, h: height } = json.gridPos;
  if (json.type === 'row') {
    return new scenes.SceneGridRow({ title: json.title, y, children: [] });
  }
  const { datasource, targets, interval, maxDataPoints, transformations = [] } = json;
  const runner = targets && new scenes.SceneQueryRunner({
    ...{ datasource, maxDataPoints, queries: targets },
    ...{ minInterval: interval, maxDataPointsFromWidth: true },
  });
  const body = new scenes.VizPanel({
    key: `panel-${json.id}`,
    pluginId: json.type,
    title: json.title,
    description: json.description,
    options: json.options ?? {},
    fieldConfig: { defaults: {}, overrides: [], ...json.fieldConfig },
    $data: runner && new scenes.SceneDataTransformer({ $data: runner, transformations }),
  });
  return new scenes.SceneGridItem({ x, y, width, height, body });
}

function sceneOf(board) {
  const layers = board.annotations.list.map(
    (query) => new scenes.dataLayers.AnnotationsDataLayer({ name: query.name, query, isEnabled: true }),
  );
  return new scenes.EmbeddedScene({
    $timeRange: new scenes.SceneTimeRange({ ...board.time, timeZone: board.timezone }),
    $variables: new scenes.SceneVariableSet({ variables: (board.templating.list ?? []).map(variable) }),
    $data: new scenes.SceneDataLayerSet({ layers }),
    controls: [
      new scenes.VariableValueSelectors({}),
      new scenes.SceneControlsSpacer(),
      new scenes.SceneTimePicker({ isOnCanvas: true }),
    ],
    body: new scenes.SceneGridLayout({ children: board.panels.map(gridItem) }),
  });
}

window.draw = (board, language, mode) => {
  const theme = createTheme({ colors: { mode } });
  config.theme2 = theme;
  config.theme = theme.v1;
  connect(language);
  patchArrayVectorProrotypeMethods();
  setAppEvents(new EventBusSrv());
  setPluginImportUtils({ getPanelPluginFromCache: () => undefined });
  registerPanels();
  const scene = (window.__grafanaSceneContext = sceneOf(board));
  const rows = Math.max(...board.panels.map(({ gridPos }) => gridPos.y + gridPos.h));
  createRoot(document.getElementById('root')).render(
    <ThemeContext.Provider value={theme}>
      <GlobalStyles />
      <div id="board" style={{ display: 'flex', padding: '8px 16px 0', height: 38 * rows + 76, background: theme.colors.background.canvas }}>
        <scene.Component model={scene} />
      </div>
      <PortalContainer />
    </ThemeContext.Provider>,
  );

  const panels = () => scenes.sceneGraph.findAllObjects(scene, (each) => each instanceof scenes.VizPanel);
  const dataOf = (panel) => panel.state.$data?.state.data;
  const isLoaded = (panel) =>
    !panel.state.$data || [LoadingState.Done, LoadingState.Error].includes(dataOf(panel)?.state);
  window.isDrawn = () =>
    !pending.size && panels().every((panel) => isLoaded(panel) && drawn.has(panel.getLegacyPanelId()));
  window.choose = (name, values) => {
    const depends = (panel) => panel.state.$data?.state.$data.variableDependency.hasDependencyOn(name);
    panels().filter(depends).forEach((panel) => drawn.delete(panel.getLegacyPanelId()));
    scenes.sceneGraph.lookupVariable(name, scene).changeValueTo(values);
  };
  window.link = () => scenes.sceneUtils.getUrlState(scene);
  window.seen = () =>
    panels().map((panel) => ({
      title: panel.state.title,
      errors: dataOf(panel)?.errors?.map(({ message }) => message) ?? [],
      text: document.querySelector(`[data-viz-panel-key="${panel.state.key}"]`).innerText,
      ...drawn.get(panel.getLegacyPanelId())(),
    }));
};

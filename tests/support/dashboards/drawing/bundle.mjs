// Bundles page.jsx with Grafana's packages, in the folder where they are installed.
import { build } from 'esbuild';
import { resolve } from 'node:path';

// @grafana/scenes names these files without their extension.
const generatedFiles = {
  name: 'generated-files',
  setup(bundler) {
    const filter = /^@grafana\/schema\/dist\/.*\.gen$/;
    bundler.onResolve({ filter }, ({ path }) => ({ path: resolve('node_modules', `${path}.js`) }));
  },
};

// @grafana/ui wants this CommonJS package's class as its default export.
const scrollbars = {
  name: 'scrollbars',
  setup(bundler) {
    const contents = "export { Scrollbars as default } from 'react-custom-scrollbars-2/lib/index.js';";
    bundler.onResolve({ filter: /^react-custom-scrollbars-2$/ }, ({ path }) => ({ path, namespace: 'class' }));
    bundler.onLoad({ filter: /./, namespace: 'class' }, () => ({ contents, resolveDir: '.' }));
  },
};

await build({
  entryPoints: ['page.jsx'],
  outfile: 'page.js',
  bundle: true,
  jsx: 'automatic',
  define: { 'process.env.NODE_ENV': '"production"', global: 'window' },
  // The query editor, which no dashboard loads.
  external: ['monaco-editor'],
  alias: { 'react-router-dom-v5-compat': 'react-router-dom' },
  plugins: [generatedFiles, scrollbars],
  logLevel: 'error',
});
